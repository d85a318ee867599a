"""A store-and-forward gateway for in-cab and roadside serial devices."""

__version__ = "0.3.0"
