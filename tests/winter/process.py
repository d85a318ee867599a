"""One run of the real daemon, on a disk whose commits take time and can be cut off."""

import asyncio
import contextlib
import json
import traceback
from collections import deque
from dataclasses import dataclass
from datetime import datetime

from gateway.daemon.daemon import Daemon
from gateway.errors import GatewayError, SpoolError
from gateway.position.clock import Clock
from gateway.spool import Selection, SpoolReader
from tests.winter.device import Finding
from tests.winter.virtual import Loop


@dataclass
class Stored:
    """A record, with what only the world knows of it."""

    seq: int
    device: str
    type: str
    priority: str
    time: float
    """As the record has it, in Unix seconds."""
    clock: str
    position: dict | None
    data: dict
    at: float
    """The true time of the moment that `time` stands for."""
    stored_at: float
    """The true time at which it was on disk."""
    run: int
    whole: dict


class Process:
    def __init__(self, world, computer):
        self.began, self.end = world.now, None
        self.clean_stop = False
        self._world, self._computer = world, computer
        self._number = len(computer.runs)
        self._loop = Loop(computer.crystal)
        self._jobs = deque()
        self._true_times, self._commits = {}, {}
        self._stop = asyncio.Event()
        self.daemon = None
        self._main = self._loop.create_task(self._run())
        world.scheduler.loops.append(self._loop)

    @property
    def ended(self):
        return self._main.done()

    def terminate(self):
        self._loop.call_soon(self._stop.set)

    def send(self, device, command, arguments):
        """As `gateway send`, from someone who does not mind a refusal."""

        async def send():
            with contextlib.suppress(GatewayError):
                if self.daemon and device in self.daemon.ports:
                    await self.daemon.send(device, command, arguments, "winter", lambda text: None)

        self._loop.create_task(send())

    def kill(self):
        """Nothing that it does from here on reaches a cable or the disk."""
        self.end = self._world.now
        for device in self._world.devices:
            device.cable.disconnect()
        self._world.scheduler.loops.remove(self._loop)
        self._loop.abandon()
        if self.daemon:
            self.daemon.spool.close()
            self._collect()
        self.daemon = None

    async def _run(self):
        clock = Clock(synchronised=lambda: self._computer.synchronised)
        try:
            self.daemon = Daemon(self._world.config, clock=clock, opener=self._open, writer=self)
            self._watch_stamps(self.daemon.stamper)
            with contextlib.closing(self._stop.wait()) as stopped:  # it may never be awaited
                await self.daemon.run(until=stopped)
            self.clean_stop = self.end is None
        except Exception as error:
            if self.end is None and not isinstance(error, SpoolError):  # as on a stalled disk
                detail = traceback.format_exc(limit=-2)
                self._world.findings.append(Finding(6, "the daemon died", detail, self._world.now))

    async def _open(self, settings):
        (device,) = (each for each in self._world.devices if each.port == str(settings.port))
        if self.end is not None:
            raise asyncio.CancelledError
        return device.cable.connect(settings, self._loop)

    def _watch_stamps(self, stamper):
        stamp = stamper.stamp

        def watched(at=None):
            result = stamp(at)
            ago = 0 if at is None else self._loop.time() - at
            self._true_times[result.time] = self._world.now - ago - self._slept_within(ago)
            return result

        stamper.stamp = watched

    def _slept_within(self, seconds):
        """How long the computer slept during the last so many seconds of its own."""
        changes, slept = self._computer.awake.changes, 0.0
        for fell, woke in reversed(list(zip(changes[::2], changes[1::2], strict=False))):
            if self._world.now - slept - woke >= seconds:
                break
            slept += woke - fell
        return slept

    def submit(self, outcome, work, arguments):
        """As the spool's thread: one job at a time, in order."""
        if self.end is not None:
            outcome.set_exception(SpoolError("the process is dead"))
            return
        self._jobs.append((outcome, work, arguments))
        if len(self._jobs) == 1:
            self._begin_job()

    def shutdown(self, wait):
        pass

    def _begin_job(self):
        commit = self._jobs[0][1].__name__ == "append"
        half = self._computer.firmware["commit in ms"] / 2000 if commit else 0
        self._loop.call_later(half, self._do_job, half)

    def _do_job(self, half):
        if self.end is not None:
            return
        if not self._computer.disk_answers:
            self._loop.call_later(0.1, self._do_job, half)
            return
        outcome, work, arguments = self._jobs[0]
        try:
            result, error = None if outcome.cancelled() else self._work(work, arguments), None
        except Exception as failure:
            result, error = None, failure
        self._loop.call_later(half, self._end_job, result, error)

    def _work(self, work, arguments):
        if work.__name__ != "append":
            return work(*arguments)
        spool, now = self.daemon.spool, self._world.now
        first = spool.last_seq + 1
        result = work(*arguments)
        times = [self._true_times.get(entry.stamp.time, now) for entry in arguments[0]]
        for index, seq in enumerate(range(first, spool.last_seq + 1)):
            self._commits[seq] = times[index] if index < len(times) else now, now
        return result

    def _end_job(self, result, error):
        outcome, _, _ = self._jobs.popleft()
        if outcome.cancelled():
            pass
        elif error:
            outcome.set_exception(error)
        else:
            outcome.set_result(result)
        if self._jobs:
            self._begin_job()

    def _collect(self):
        """Read this run's records back from the disk."""
        with SpoolReader(self._world.spool) as reader:
            for line in reader.lines(Selection(after=min(self._commits, default=2**62) - 1)):
                whole = json.loads(line)
                fields = {key: whole[key] for key in Stored.__annotations__ if key in whole}
                fields["time"] = datetime.fromisoformat(whole["time"]).timestamp()
                at, stored_at = self._commits[whole["seq"]]
                self._world.records.append(
                    Stored(**fields, at=at, stored_at=stored_at, run=self._number, whole=whole)
                )
        self._true_times = self._commits = None
