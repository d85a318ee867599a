"""What users type: the base of every block of settings, and the types of its values."""

from gateway.settings.base import (
    Finding,
    Key,
    Settings,
    findings_of,
    split_pairs,
    suggest,
    validated,
)
from gateway.settings.values import (
    TEXT,
    AnyCase,
    Duration,
    FilePath,
    Integer,
    Listed,
    Name,
    Place,
    Size,
    Zone,
    duration_between,
    resolve_path,
)

__all__ = [
    "TEXT",
    "AnyCase",
    "Duration",
    "FilePath",
    "Finding",
    "Integer",
    "Key",
    "Listed",
    "Name",
    "Place",
    "Settings",
    "Size",
    "Zone",
    "duration_between",
    "findings_of",
    "resolve_path",
    "split_pairs",
    "suggest",
    "validated",
]
