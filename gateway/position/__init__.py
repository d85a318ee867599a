"""Where the gateway is, and what time it is there."""
