"""Finds what is on the serial ports, and writes a configuration for it."""
