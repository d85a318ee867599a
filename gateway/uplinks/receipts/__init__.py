"""Closes the loop from the spool to the office's database, so that no broker has to be trusted.

The gateway asks which records of a span the office lacks, and the collector answers from what it
has committed. Only the gateway knows which of those were meant to go, and it sends them again.
"""
