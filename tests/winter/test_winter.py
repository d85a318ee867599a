"""Some fixed winters: a few whole ones, and each that has found a fault."""

import os
import subprocess
import sys

import pytest

from tests.support.needs import ROOT

WINTERS = {
    "": "1-4,57,280,305,323,352,363,371",
    "--only spreader": "3,16,37,45,92,102,127,174,185",
    "--only spreader --shifts 5": "83",
    "--only spreader --shifts 7": "179,196,207,241,280,297,321,322",
    "--only position": "15,17,33,36,53,132,168,182,195,214,239,241,270,281,305,310,322,356,388,398",
    "--only position --only spreader": "4,9,16,23,32,36,37,38,41,47,66,107,108,132,138,404,408,528",
    "--only lanes": "6,7,11,22,34,62,75,76,295,426",
    "--only road": "5,8,138,174",
    "--only interlock --only barrier": "4,7,37,113,562",
}
ACKNOWLEDGES_AT_ONCE = """
import asyncio, multiprocessing
from gateway.daemon.context import DeviceContext
from tests.winter.__main__ import main
DeviceContext.stored = lambda _: asyncio.sleep(0)
multiprocessing.set_start_method("fork")
main()
"""


def winter(arguments, hashes="0"):
    command = [sys.executable, "-m", "tests.winter", "--jobs", "1", *arguments.split()]
    environment = os.environ | {"PYTHONHASHSEED": hashes}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(("options", "seeds"), WINTERS.items())
def test_every_rule_holds(options, seeds):
    result = winter(f"--seeds {seeds} {options}")
    assert (result.returncode, result.stderr) == (0, ""), result.stdout


@pytest.mark.parametrize("seed", [9, 38])
def test_a_winter_replays_exactly(seed):
    first, second = (winter(f"--seeds {seed} --verbose", hashes).stdout for hashes in "12")
    assert "digest of its records" in first
    assert first == second


def test_a_fault_in_the_product_is_found_and_told_in_a_few_lines():
    command = [sys.executable, "-c", ACKNOWLEDGES_AT_ONCE, "--seeds", "2", "--only", "spreader"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, "FAILS rule 1" in result.stdout) == (1, True)
    assert len(result.stdout.splitlines()) < 20
