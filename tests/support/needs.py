"""What some tests need beyond Python."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def missing(reason):
    """A skip, except in CI, which installs everything and so must run everything."""
    (pytest.fail if os.environ.get("GATEWAY_TESTS_NEED_ALL") else pytest.skip)(reason)


def program(name, package):
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    return path or missing(f"needs {name}, from the Debian package {package}")


def shared(name):
    """Other people's files, which are kept beside the repository and not in it."""
    path = ROOT.parent / "shared" / name
    return path if path.exists() else pytest.skip(f"needs the recording ../shared/{name}")
