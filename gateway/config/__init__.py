"""Loads and validates the configuration file, and explains its mistakes."""

from gateway.config.load import ConfigError, ConfigFile, load
from gateway.config.model import POSITION, SELF, Config

__all__ = ["POSITION", "SELF", "Config", "ConfigError", "ConfigFile", "load"]
