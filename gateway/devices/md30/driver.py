"""The conversation with the MD30s on one line: identify, configure, then stream or poll."""

import asyncio
import contextlib

from gateway import tasks
from gateway.devices.base import Context, Driver
from gateway.devices.md30 import codec
from gateway.devices.md30.codec import U16, Id, Md30Framer, Measurement, Message
from gateway.devices.md30.events import Identity, ParameterWritten, Status
from gateway.devices.md30.parameters import Parameter, Value
from gateway.devices.md30.sensor import Sensor
from gateway.devices.md30.settings import Md30Settings
from gateway.errors import DeviceError, NoAnswerError
from gateway.links import Link

REPLY_TIMEOUT = 0.8  # the sensor's 0.5 s (5.4), and the time on the wire
WRITE_TIMEOUT = 2.8  # likewise its 2.5 s when it writes its flash
LONGEST_REPLY = 200  # bytes, with a streamed reading ahead of it; they count at a low baud rate
ATTEMPTS = 3
STREAM_GRACE = 3.0  # a stream pauses while parameters are written
PACE_WINDOW = 20.0  # over which a stream's pace is judged; long against any pause or delay
PACE_TOLERANCE = 1.3  # times faster or slower than we asked for
SWAP_TIME = 5.0  # between two polls this far apart, a spare may have been fitted
RETRY_PAUSE = 1.0
SHARED_RETRY_PAUSE = 10.0  # each try at a dead unit holds up the others on its line

_WRITES = (Id.SET_PARAMETER, Id.SET_ROAD_COEFFICIENTS)


class Md30Driver(Driver[Md30Settings, Message]):
    def __init__(self, link: Link, settings: Md30Settings, context: Context) -> None:
        super().__init__(link, settings, context)
        self.found: int | None = None
        """The id of the sensor that answered, where none is configured."""
        self._sensors: dict[int, Sensor] = context.memory.setdefault("sensors", {})
        self._turn = asyncio.Lock()  # one request at a time (4.1)
        self._number = 0
        self._serials: dict[int, bytes] = {}
        for sensor in self._sensors.values():
            sensor.reconnected()

    def framer(self) -> Md30Framer:
        return Md30Framer()

    def sensor(self, unit: int) -> Sensor:
        """Where no id is configured, a spare with another one takes its forerunner's place."""
        place = unit if self.settings.units else codec.ANY_UNIT
        if place not in self._sensors:
            sensor = self._sensors[place] = Sensor(unit, self.settings)
            if sensor.stretches:
                sensor.stretches.resume(self.context.state, unit if self.settings.units else None)
        return self._sensors[place]

    async def handle(self, frame: Message, at: float) -> None:
        if measurement := Measurement.of(frame):
            sensor, state = self.sensor(frame.sender), None
            sensor.unit = frame.sender
            stamp = self.context.stamp(at) if sensor.stretches else None
            events = list(sensor.take(frame.number, measurement, at, stamp))
            for event in events:
                if type(event) is Status and event.conditions:
                    self.log.warning("sensor", **{c.name: c.advice for c in event.conditions})
            if sensor.stretches and sensor.stretches.unsaved:
                state, sensor.stretches.unsaved = sensor.stretches.unsaved, {}
            self.context.emit(*events, at=at, state=state)

    async def converse(self) -> None:
        await tasks.race(*(self._serve(unit) for unit in self.settings.units or [None]))

    async def _serve(self, configured: int | None) -> None:
        shared = len(self.settings.units) > 1
        while True:
            try:
                unit = await self._identify(configured)
                await self._configure(unit)
                await (self._stream(unit) if self.settings.streams else self._poll(unit))
            except DeviceError:  # the link's health reports the silence
                await asyncio.sleep(SHARED_RETRY_PAUSE if shared else RETRY_PAUSE)

    async def _identify(self, configured: int | None) -> int:
        try:
            unit = configured or self.found or codec.DEFAULT_UNIT
            reply = await self.request(unit, Id.GET_UNIT_ID, attempts=1)
        except NoAnswerError:
            if configured:
                raise
            reply = await self.request(codec.ANY_UNIT, Id.GET_UNIT_ID, attempts=1)
        unit = self.found = reply.sender
        product = {}
        with contextlib.suppress(DeviceError):
            info = await self.request(unit, Id.GET_PRODUCT_INFO, attempts=2)
            product = codec.read_pairs(info.body)
        identity = Identity(
            unit=unit, serial=codec.text(reply.body[:8]), interface=reply.version, product=product
        )
        key = f"identity {unit}" if configured else "identity"
        self._serials[unit] = reply.body[:8]
        if self.context.memory.get(key) != identity:
            self.context.memory[key] = identity
            self.context.emit(identity)
        return unit

    async def _configure(self, unit: int) -> None:
        """Parameters live in flash, so only those that differ are written."""
        for parameter, value in self.settings.wanted_parameters():
            previous = error = None
            try:
                previous = await self.get_parameter(unit, parameter)
                if previous == parameter.unpack(parameter.pack(value)):
                    continue
                await self.set_parameter(unit, parameter, value)
            except NoAnswerError:
                raise
            except DeviceError as refusal:
                error = str(refusal)
                self.log.warning("a parameter was not set", name=parameter.name, reason=error)
            self.context.emit(
                ParameterWritten(
                    unit=unit,
                    name=parameter.name,
                    previous=previous,
                    value=value,
                    needs_restart=parameter.needs_restart,
                    error=error,
                )
            )

    async def _stream(self, unit: int) -> None:
        """Ask for the stream. Return when it stops or changes pace, or the sensor restarts."""
        sensor, interval = self.sensor(unit), self.settings.interval
        sensor.in_step = False  # the numbers start anew with our request's
        try:
            await self.request(unit, Id.SEND_DATA, U16.pack(round(interval * 1000)))
        finally:
            sensor.in_step = True
        sensor.paced = True
        await tasks.race(self._await_stop(sensor), self._await_other_pace(sensor))
        sensor.interrupted, sensor.paced = True, False

    async def _await_stop(self, sensor: Sensor) -> None:
        asked, patience = tasks.now(), 2 * self.settings.interval + STREAM_GRACE
        restarts = sensor.restarts
        with self.expecting(lambda _: sensor.restarts != restarts) as restart:
            while not await restart.next(patience / 4):
                if tasks.now() - max(asked, sensor.heard_at) >= patience:
                    break

    async def _await_other_pace(self, sensor: Sensor) -> None:
        """A stream from boot may pass for ours, if our request or the signs of a boot are lost."""
        while True:
            sent, heard_at = sensor.sent, sensor.heard_at
            await asyncio.sleep(PACE_WINDOW)
            nominal, took = (
                (sensor.sent - sent) * self.settings.interval,
                sensor.heard_at - heard_at,
            )
            if max(nominal, took) > PACE_TOLERANCE * min(nominal, took):
                return

    async def _poll(self, unit: int) -> None:
        """Poll at the interval. Return when the sensor stays silent, or a spare has its place."""
        sensor, interval = self.sensor(unit), self.settings.interval
        due, failures, asked_at, restarts = tasks.now(), 0, tasks.now(), sensor.restarts
        while failures < ATTEMPTS:
            await tasks.sleep_until(due)
            try:
                unwatched = tasks.now() - max(asked_at, sensor.heard_at) >= SWAP_TIME
                if unwatched or sensor.restarts != restarts:
                    reply = await self.request(unit, Id.GET_UNIT_ID, attempts=2)
                    if reply.body[:8] != self._serials[unit]:
                        break
                    restarts = sensor.restarts
                await self.request(unit, Id.SEND_DATA, U16.pack(0), attempts=1)
                failures = 0
            except DeviceError:
                sensor.interrupted = True
                failures += 1
                if interval >= SWAP_TIME and not self.settings.units:
                    raise  # a spare may have another id, and more turns would take long
            due += interval
            if tasks.now() - due >= interval:  # a whole turn has gone by
                due, sensor.interrupted = tasks.now(), True
        sensor.interrupted = True

    async def request(
        self, unit: int, message: Id, data: bytes = b"", attempts: int = ATTEMPTS
    ) -> Message:
        """One request and its reply, which streamed readings may precede (5.1)."""
        async with self._turn:
            for _ in range(attempts):
                reply = await self._exchange(unit, message, data)
                if reply and reply.id != Id.CRC_ERROR:
                    if reply.error:
                        raise DeviceError(f"unit {unit} refused {reply.name}: {reply.error}")
                    return reply
        raise NoAnswerError(f"unit {unit} does not answer {message.name.lower()}")

    async def _exchange(self, unit: int, message: Id, data: bytes) -> Message | None:
        timeout = WRITE_TIMEOUT if message in _WRITES else REPLY_TIMEOUT
        timeout += LONGEST_REPLY / self.settings.bytes_per_second
        starts_stream = message == Id.SEND_DATA and self.settings.streams
        if starts_stream:  # the reply is the first reading, which may take an interval to come
            timeout += self.settings.interval
        if starts_stream and (sensor := self.sensor(unit)).latest:
            # A stream that is running must not reach our number, and pass for the reply.
            self._number = (sensor.number + 127) % 255
        number = self._number = self._number % 255 + 1  # zero means "not tracked"

        def answers(reply: Message) -> bool:
            if not reply.is_reply or unit not in (reply.sender, codec.ANY_UNIT):
                return False
            return reply.id == Id.CRC_ERROR or (reply.id, reply.number) == (message, number)

        request = Message(codec.CLIENT, unit, message, number, data).encode()
        return await self.ask(request, answers, timeout)

    async def get_parameter(self, unit: int, parameter: Parameter) -> Value | None:
        reply = await self.request(unit, Id.GET_PARAMETER, U16.pack(parameter.id))
        try:
            return parameter.unpack(reply.body[2:])
        except ValueError as error:
            raise DeviceError(f"unit {unit} gave no value for {parameter.name}") from error

    async def set_parameter(self, unit: int, parameter: Parameter, value: Value) -> None:
        await self.request(unit, Id.SET_PARAMETER, U16.pack(parameter.id) + parameter.pack(value))
