"""Pushed configuration and remote commands: the messages, and both ends."""
