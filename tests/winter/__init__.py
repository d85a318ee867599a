"""A winter in minutes: the real daemon, spool, uplink and report, in a world that one seed makes.

The world knows what really happened, and shares no code with the product: its devices are written
from the specifications, not from our codecs or simulators. docs/winter.md is the manual.
"""
