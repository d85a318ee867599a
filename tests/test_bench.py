"""Tests in virtual time go the same way however slow the machine is."""

import asyncio
import os
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from gateway import tasks
from gateway.devices.adec.simulator import AdecSimulator, SimulatedDetector
from tests.devices.adec.script import bus
from tests.support import isolation

ROOT = Path(__file__).parent.parent


async def test_a_busy_bus_gives_a_picture(bench, monkeypatch):
    """Also the subject of the next test, which sets the environment."""
    pause, answer = float(os.environ.get("BENCH_PAUSE", "0")), SimulatedDetector.answer

    def slow_answer(detector, request):
        time.sleep(pause)
        return answer(detector, request)

    monkeypatch.setattr(SimulatedDetector, "answer", slow_answer)
    faults = {"corrupt": 0.02}
    bench.simulate(AdecSimulator, faults=faults, model="tdc4-8", per_hour=2400, paced=True)
    async with bench.device(bus(1, 2, 3, model="tdc4-8")):
        await tasks.in_thread(lambda: time.sleep(20 * pause))
        await asyncio.to_thread(time.sleep, 20 * pause)
        await asyncio.sleep(random.random())
        assert (await bench.send("picture", address=2))["size"] == 12_000
    if path := os.environ.get("BENCH_TRACE"):
        trace = bench.cable.from_gateway, bench.cable.device.written, bench.records()
        Path(path).write_text(repr(trace))


def test_real_delays_change_no_byte_no_time_and_no_record(tmp_path):
    """The slow run also outlasts its limit on real time."""
    test = f"{__file__}::test_a_busy_bus_gives_a_picture"
    for number, (pause, limit) in enumerate([("0", "240"), ("0.005", "1")], 1):
        trace = str(tmp_path / f"trace {number}")
        settings = {"BENCH_PAUSE": pause, "BENCH_TRACE": trace, "PYTHONHASHSEED": str(number)}
        options = f"--timeout={limit}", f"--basetemp={tmp_path / 'run'}", "-pno:cacheprovider"
        command = sys.executable, "-m", "pytest", *options, test
        subprocess.run(command, cwd=ROOT, env=os.environ | settings, check=True)
    assert (tmp_path / "trace 1").read_text() == (tmp_path / "trace 2").read_text()


async def test_a_thread_is_refused(bench):
    with pytest.raises(AssertionError, match="real time"):
        threading.Thread(target=print).start()


def test_a_test_that_never_ends_is_stopped_after_a_number_of_turns(monkeypatch):
    async def spin():
        while True:
            await asyncio.sleep(0)

    isolation.isolate(monkeypatch, turns=100)
    with pytest.raises(isolation.Endless):
        asyncio.run(spin())


def test_the_backstop_is_not_swallowed_by_the_task_that_it_interrupts(bench):
    async def interrupted():
        signal.raise_signal(signal.SIGALRM)

    with pytest.raises(isolation.Endless):
        asyncio.run(tasks.race(interrupted()))
