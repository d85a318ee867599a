"""Reads a fleet's records from the broker into PostgreSQL.

    subscription -> intake -> database -> acknowledgement -> answers

One thread does these in turn, so a slow database holds the broker back and nothing queues here.
"""
