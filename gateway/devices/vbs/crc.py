"""The CRC-16 variants that "CRC-16 (IBM)" can mean, and how to tell which a unit uses."""

from collections.abc import Sequence

AGREEMENT = 3  # frames in a row that settle a variant

VARIANTS = ("arc-le", "arc-be", "modbus-le", "modbus-be", "buypass-le", "buypass-be")
"""The algorithm, then the order of the two bytes. The likeliest comes first."""


def _reflected(byte: int) -> int:
    for _ in range(8):
        byte = byte >> 1 ^ (0xA001 if byte & 1 else 0)
    return byte


def _forward(byte: int) -> int:
    value = byte << 8
    for _ in range(8):
        value = (value << 1 ^ (0x8005 if value & 0x8000 else 0)) & 0xFFFF
    return value


_REFLECTED = [_reflected(byte) for byte in range(256)]
_FORWARD = [_forward(byte) for byte in range(256)]


def checksum(data: bytes, variant: str) -> bytes:
    value = 0xFFFF if variant.startswith("modbus") else 0
    if variant.startswith("buypass"):
        for byte in data:
            value = (value << 8 & 0xFFFF) ^ _FORWARD[value >> 8 ^ byte]
    else:
        for byte in data:
            value = value >> 8 ^ _REFLECTED[(value ^ byte) & 0xFF]
    return value.to_bytes(2, "little" if variant.endswith("le") else "big")


class CrcDetector:
    """Takes any candidate until one keeps matching, then that one alone, so that a damaged frame
    has one chance to pass and not six. If another keeps matching, the unit has been swapped."""

    def __init__(self, candidates: Sequence[str], remembered: str | None = None) -> None:
        self.candidates = candidates
        self.settled = remembered if remembered in candidates else None
        self._leading: Sequence[str] = ()
        self._run = 0

    @property
    def likely(self) -> Sequence[str]:
        """The variants worth sending with, best first."""
        return [self.settled] if self.settled else self._leading or self.candidates

    def reset(self) -> None:
        """The unit is another, so any candidate is taken again."""
        self.settled, self._leading, self._run = None, (), 0

    def admit(self, matching: Sequence[str]) -> bool:
        """Whether to believe a frame whose CRC holds under these variants."""
        if self.settled in matching:
            self._leading, self._run = (), 0
            return True
        still = [variant for variant in self._leading if variant in matching]
        self._leading, self._run = (still, self._run + 1) if still else (matching, 1)
        if self._run >= AGREEMENT and len(self._leading) == 1:
            self.settled = self._leading[0]
        return self.settled is None or self.settled in matching
