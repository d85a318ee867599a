"""The `gateway` command. Each module parses, calls and prints."""
