"""Writes the pictures in records out as JPEG files."""

import base64
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from gateway.errors import InputError


def write_pictures(lines: Iterable[bytes], folder: Path) -> Iterator[Path]:
    """A file is named by time, device, detector, trigger and the incident of its alarm."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for line in lines:
            if b'"jpeg_base64"' not in line:
                continue
            record = json.loads(line)
            data = record["data"]
            if "jpeg_base64" in data:
                time = re.sub(r"[-:]|\.\d+", "", record["time"])
                parts = (time, record["device"], *map(data.get, ("address", "trigger", "incident")))
                name = re.sub(r"[^\w-]", "_", "-".join(map(str, parts)), flags=re.ASCII)
                path = folder / f"{name}.jpg"
                path.write_bytes(base64.b64decode(data["jpeg_base64"]))
                yield path
    except OSError as error:
        raise InputError(f"cannot write pictures to {folder}: {error.strerror}") from error
