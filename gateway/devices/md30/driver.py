"""The conversation with the MD30s on one line: identify, configure, then stream or poll."""

import asyncio
import contextlib

from gateway import tasks
from gateway.devices.base import Context, Driver
from gateway.devices.md30 import codec
from gateway.devices.md30.codec import U16, Id, Md30Framer, Measurement, Message
from gateway.devices.md30.events import Identity, ParameterWritten, Slippery, Status
from gateway.devices.md30.parameters import Parameter, Value
from gateway.devices.md30.sensor import Sensor
from gateway.devices.md30.settings import Md30Settings
from gateway.errors import DeviceError, NoAnswerError
from gateway.links import Link

REPLY_TIMEOUT = 0.8  # the sensor's 0.5 s (5.4), and the time on the wire
WRITE_TIMEOUT = 2.8  # likewise its 2.5 s when it writes its flash
ATTEMPTS = 3
STREAM_GRACE = 3.0  # a stream pauses while parameters are written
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
        for sensor in self._sensors.values():
            sensor.interrupted = True

    def framer(self) -> Md30Framer:
        return Md30Framer()

    def sensor(self, unit: int) -> Sensor:
        if unit not in self._sensors:
            left_open = self.context.state.get(_slippery_key(unit))
            self._sensors[unit] = Sensor(unit, self.settings, left_open)
        return self._sensors[unit]

    async def handle(self, frame: Message, at: float) -> None:
        if measurement := Measurement.of(frame):
            events = list(self.sensor(frame.sender).take(frame.number, measurement, at))
            state = {}
            for event in events:
                if type(event) is Slippery:
                    state[_slippery_key(event.unit)] = event.grip if event.alarm else None
                elif type(event) is Status and event.conditions:
                    self.log.warning("sensor", **{c.name: c.advice for c in event.conditions})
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
        if self.context.memory.get(f"identity {unit}") != identity:
            self.context.memory[f"identity {unit}"] = identity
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
        """Ask for the stream, and return when it has stopped or the sensor has restarted."""
        sensor, interval = self.sensor(unit), self.settings.interval
        sensor.in_step = False  # the numbers start anew with our request's
        try:
            await self.request(unit, Id.SEND_DATA, U16.pack(round(interval * 1000)))
        finally:
            sensor.in_step = True
        asked, patience = tasks.now(), 2 * interval + STREAM_GRACE
        restarts = sensor.restarts
        with self.expecting(lambda _: sensor.restarts != restarts) as restart:
            while not await restart.next(patience / 4):
                if tasks.now() - max(asked, sensor.heard_at) >= patience:
                    break
        sensor.interrupted = True

    async def _poll(self, unit: int) -> None:
        """Poll at the interval, and return after several polls in a row go unanswered."""
        due, failures = tasks.now(), 0
        while failures < ATTEMPTS:
            await tasks.sleep_until(due)
            try:
                await self.request(unit, Id.SEND_DATA, U16.pack(0), attempts=1)
                failures = 0
            except DeviceError:
                self.sensor(unit).interrupted = True
                failures += 1
            due += self.settings.interval
            if tasks.now() - due >= self.settings.interval:  # a whole turn has gone by
                due, self.sensor(unit).interrupted = tasks.now(), True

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
        sensor = self._sensors.get(unit)
        if message == Id.SEND_DATA and self.settings.streams and sensor and sensor.latest:
            # A stream that is running must not reach our number, and pass for the reply.
            self._number = (sensor.number + 127) % 255
        number = self._number = self._number % 255 + 1  # zero means "not tracked"

        def answers(reply: Message) -> bool:
            if not reply.is_reply or unit not in (reply.sender, codec.ANY_UNIT):
                return False
            return reply.id == Id.CRC_ERROR or (reply.id, reply.number) == (message, number)

        request = Message(codec.CLIENT, unit, message, number, data).encode()
        timeout = WRITE_TIMEOUT if message in _WRITES else REPLY_TIMEOUT
        return await self.ask(request, answers, timeout)

    async def get_parameter(self, unit: int, parameter: Parameter) -> Value | None:
        reply = await self.request(unit, Id.GET_PARAMETER, U16.pack(parameter.id))
        try:
            return parameter.unpack(reply.body[2:])
        except ValueError as error:
            raise DeviceError(f"unit {unit} gave no value for {parameter.name}") from error

    async def set_parameter(self, unit: int, parameter: Parameter, value: Value) -> None:
        await self.request(unit, Id.SET_PARAMETER, U16.pack(parameter.id) + parameter.pack(value))


def _slippery_key(unit: int) -> str:
    return f"slippery {unit}"
