"""Hides secrets in what a server or a library says, which may repeat what it was given."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

SHORT = 8  # characters; fewer may be part of another word by chance


def redacted(text: str, secrets: Iterable[str]) -> str:
    """Also hides the longer parts of a secret, and either with any of its characters escaped."""
    hidden = {secret for secret in secrets if secret.strip("/ ")}
    hidden |= {
        part for secret in hidden for part in re.split(r"[\s&=/]", secret) if len(part) >= SHORT
    }
    hidden |= {unquote(secret) for secret in hidden}
    for secret in sorted(hidden, key=len, reverse=True):
        pattern = "".join(map(_any_spelling, secret))
        text = re.sub(rf"(?<!\w){pattern}(?!\w)" if len(secret) < SHORT else pattern, "***", text)
    return text


def _any_spelling(character: str) -> str:
    """As it is, after a backslash as in JSON, or encoded as in a URL, where + is a space."""
    alike = "+ " if character in "+ " else character
    encoded = ("".join(f"%{byte:02x}" for byte in each.encode()) for each in alike)
    return rf"(?:\\?[{re.escape(alike)}]|(?i:{'|'.join(encoded)}))"
