"""What some tests need beyond Python.

CI runs everything, and lists in a file each test that asks for something here. It then runs those
again with everything hidden, which shows that they skip cleanly on a bare machine.
"""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BARE = bool(os.environ.get("GATEWAY_TESTS_BARE"))
NEEDY = os.environ.get("GATEWAY_TESTS_NEEDY")


def missing(reason):
    """A skip, except in CI, which installs everything and so must run everything."""
    (pytest.fail if os.environ.get("GATEWAY_TESTS_NEED_ALL") else pytest.skip)(reason)


def program(name, package, *folders):
    """`folders` are searched before the PATH."""
    path = ":".join([*map(str, folders), os.environ["PATH"], "/usr/sbin", "/sbin"])
    found = _may_look() and shutil.which(name, path=path)
    return found or missing(f"needs {name}, from the Debian package {package}")


def shared(name):
    """Other people's files, which are kept beside the repository and not in it."""
    path = ROOT.parent / "shared" / name
    found = _may_look() and path.exists()
    return path if found else pytest.skip(f"needs the recording ../shared/{name}")


def chosen(items):
    """The tests to run: all, or in CI's second run those that the first has listed."""
    if not (BARE and NEEDY):
        return items
    listed = set(Path(NEEDY).read_text().splitlines())
    return [item for item in items if item.nodeid in listed]


def _may_look():
    if NEEDY and not BARE:
        with Path(NEEDY).open("a") as file:
            print(os.environ["PYTEST_CURRENT_TEST"].rpartition(" ")[0], file=file)
    return not BARE
