"""Builds the parts, runs the queue, and supervises the ports."""
