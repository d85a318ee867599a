"""A GPS receiver: on the simulated truck, or playing a real receiver's log."""

from datetime import UTC, datetime
from typing import Annotated

from gateway import tasks
from gateway.errors import InputError, ReplayEndedError
from gateway.geo import MPS_PER_KNOT
from gateway.links import Link
from gateway.links.replay import ReplayLink
from gateway.position import nmea
from gateway.settings import Duration, FilePath, Finding, Settings, duration_between
from gateway.simulation.simulator import Simulator


class GpsOptions(Settings):
    interval: Annotated[Duration, duration_between(0.05, 10)] = 1.0
    file: FilePath | None = None
    """An NMEA log to play at its own pace, in place of the simulated route."""

    def mistakes(self) -> list[Finding]:
        try:
            if self.file and not any(nmea.paced(self.file)):
                return [Finding(("file",), f"{self.file} holds no NMEA sentence")]
        except InputError as error:
            return [Finding(("file",), str(error))]
        return []


class GpsSimulator(Simulator[str]):
    Options = GpsOptions
    baud = 9600
    options: GpsOptions

    def framer(self) -> nmea.NmeaFramer:
        return nmea.NmeaFramer()

    async def converse(self) -> None:
        if self.options.file:
            await self._play(ReplayLink(nmea.paced(self.options.file), self.baud / 10))
        due = tasks.now()
        while True:
            self.wire.send(self._sentences())
            due += self.options.interval
            await tasks.sleep_until(due)

    async def _play(self, log: Link) -> None:
        try:
            while True:
                for chunk in await log.read():
                    self.wire.send(chunk.data)
        except ReplayEndedError:
            await tasks.forever()
        finally:
            log.close()

    def _sentences(self) -> bytes:
        truck, time = self.world.truck(), self.world.time()
        clock = _clock(time)
        place = f"{_angle(truck.lat, 2, 'NS')},{_angle(truck.lon, 3, 'EW')}"
        motion = f"{truck.speed_mps / MPS_PER_KNOT:.2f},{truck.heading_deg:.1f}"
        return nmea.encode(f"GNRMC,{clock},A,{place},{motion},{time:%d%m%y},,,A") + nmea.encode(
            f"GNGGA,{clock},{place},1,11,0.9,412.0,M,-30.6,M,,"
        )


def _clock(time: datetime) -> str:
    return time.astimezone(UTC).strftime("%H%M%S.%f")[:-4]


def _angle(degrees: float, digits: int, sides: str) -> str:
    whole, minutes = divmod(round(abs(degrees) * 60, 5), 60)
    return f"{whole:0{digits}.0f}{minutes:08.5f},{sides[degrees < 0]}"
