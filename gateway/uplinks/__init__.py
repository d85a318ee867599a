"""Forwarding: one loop (`feeder`) feeds each kind of uplink (`mqtt`, `http`, `traccar`)."""
