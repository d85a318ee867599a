"""Takes and fetches a TDC4's pictures (5.4), one packet at a time between the traffic polls."""

import asyncio
import base64
import contextlib
import hashlib
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Self

from gateway import tasks
from gateway.devices.adec.codec import Frame, Function, UserData
from gateway.devices.adec.detector import Detector
from gateway.devices.adec.events import Picture, PictureFailed, Trigger
from gateway.devices.adec.traffic import QUEUE, WRONG_WAY
from gateway.devices.base import Context, Progress, bit_names
from gateway.errors import DeviceError, NotStoredError
from gateway.units import format_size

READY, ERROR, BUSY, OFFLINE = 1, 2, 4, 8
BUSY_PAUSE = 0.1
BUSY_TIMEOUT = 15.0
WAITING_LIMIT = 4  # incidents whose pictures are still to be taken
RELEASE_INTERVAL = 10.0  # between tries to release a picture that was left behind
REPEATS = 3  # of a packet that we already have, before the transfer counts as stuck

_FLAGS = {0: "picture", 1: "error", 2: "busy", 3: "offline"}
_AUTOMATIC = {"wrong_way": WRONG_WAY, "queue": QUEUE}
_JPEG_START = b"\xff\xd8"


class CameraReply(NamedTuple):
    command: int
    flags: int
    data: bytes

    @classmethod
    def of(cls, reply: Frame) -> Self | None:
        if reply.function != Function.USER_DATA or not reply.data or reply.data[0] < 0x10:
            return None
        return cls(reply.data[0] & 0xF0, reply.data[0] & 0x0F, reply.data[1:])

    @property
    def flag_names(self) -> list[str]:
        return bit_names(self.flags, _FLAGS)

    @property
    def triggers(self) -> list[str]:
        """Of a status reply: on what the camera takes a picture by itself."""
        return [name for name, bit in _AUTOMATIC.items() if int.from_bytes(self.data[:1]) & bit]

    def packet(self) -> tuple[int, bytes]:
        """Of a data reply: the packet's number and its part of the picture."""
        if len(self.data) < 4 or int.from_bytes(self.data[2:4]) != len(self.data) - 4:
            raise ValueError("a picture packet is not as long as it says")
        return int.from_bytes(self.data[:2]), self.data[4:]


class Camera:
    def __init__(
        self,
        detector: Detector,
        context: Context,
        ask: Callable[[bytes], Awaitable[Frame]],
        size_limit: int,
    ) -> None:
        self._detector = detector
        self._context = context
        self._ask = ask
        self._size_limit = size_limit
        self._key = f"camera {detector.address}"
        self._in_use = asyncio.Lock()
        self._incidents: asyncio.Queue[tuple[Trigger, str, float]] = asyncio.Queue(WAITING_LIMIT)

    def on_incident(self, trigger: Trigger, incident: str) -> None:
        try:
            self._incidents.put_nowait((trigger, incident, tasks.now()))
        except asyncio.QueueFull:
            self._record_failure(trigger, incident, "too many pictures are waiting")

    async def serve(self) -> None:
        try:
            while True:
                with contextlib.suppress(DeviceError, NotStoredError):  # recorded already
                    await self._serve_one()
        finally:
            while not self._incidents.empty():
                self._record_failure(*self._incidents.get_nowait()[:2], "the link was closed")

    async def _serve_one(self) -> None:
        """A picture that stays in the camera would pass for the next incident's."""
        try:
            async with asyncio.timeout(RELEASE_INTERVAL):
                trigger, incident, since = await self._incidents.get()
        except TimeoutError:
            async with self._in_use:
                if self._holds_old_picture:
                    await self._release()
            return
        if self._detector.settings.takes_picture_on(trigger):
            await self.capture(trigger, incident, since)
        else:
            self._holds_old_picture = True  # it may have taken one by itself

    @property
    def _holds_old_picture(self) -> bool:
        return bool(self._context.state.get(self._key))

    @_holds_old_picture.setter
    def _holds_old_picture(self, holds: bool) -> None:
        self._context.emit(state={self._key: holds})

    async def capture(
        self, trigger: Trigger, incident: str, since: float, progress: Progress = lambda _: None
    ) -> Picture:
        """Take, fetch and store a picture, and release it afterwards."""
        async with self._in_use:
            try:
                picture = await self._record_picture(trigger, incident, since, progress)
            except (DeviceError, NotStoredError, asyncio.CancelledError) as error:
                self._record_failure(
                    trigger, incident, str(error) or "the transfer was interrupted"
                )
                if isinstance(error, DeviceError):
                    await self._release()
                raise
            await self._context.stored()
            await self._release()
        return picture

    async def _record_picture(
        self, trigger: Trigger, incident: str, since: float, progress: Progress
    ) -> Picture:
        began = tasks.now()
        await self._take(trigger)
        jpeg = await self._fetch(progress)
        picture = Picture(
            address=self._detector.address,
            name=self._detector.settings.name,
            trigger=trigger,
            incident=incident,
            delay_s=round(began - since, 2),
            size=len(jpeg),
            sha256=hashlib.sha256(jpeg).hexdigest(),
            jpeg_base64=base64.b64encode(jpeg).decode(),
        )
        if not self._detector.emit(picture, at=began):
            raise DeviceError("the spool has no room for the picture")
        return picture

    async def command(self, request: UserData) -> CameraReply:
        """One request, repeated while the camera says that it is busy."""
        deadline = tasks.now() + BUSY_TIMEOUT
        while True:
            reply = await self.request(request)
            if reply.flags & (ERROR | OFFLINE):
                raise DeviceError(f"the camera reports: {', '.join(reply.flag_names)}")
            taken = request == UserData.TAKE_PICTURE and reply.flags & READY
            if taken or len(reply.data) > 4 or not reply.flags & BUSY:
                return reply
            if tasks.now() >= deadline:
                raise DeviceError(f"the camera has been busy for {BUSY_TIMEOUT:g} s")
            await asyncio.sleep(BUSY_PAUSE)

    async def request(self, request: UserData) -> CameraReply:
        for _ in range(REPEATS):  # the first answer may be a repeat of an earlier one
            reply = CameraReply.of(await self._ask(request))
            if reply and reply.command == request[0]:
                return reply
        raise DeviceError("the detector does not answer as one with a camera")

    async def _take(self, trigger: Trigger) -> None:
        may_be_ours, self._holds_old_picture = not self._holds_old_picture, True
        if may_be_ours and trigger != "command":
            status = await self.command(UserData.CAMERA_STATUS)
            if status.flags & READY and trigger in status.triggers:
                return  # the camera took one itself, at the very moment
        await self.command(UserData.TAKE_PICTURE)

    async def _fetch(self, progress: Progress) -> bytes:
        length = int.from_bytes((await self.command(UserData.PICTURE_LENGTH)).data[:4])
        if not 0 < length <= self._size_limit:
            limit = format_size(self._size_limit)
            raise DeviceError(
                f"a picture length of {length} bytes is refused; the limit is {limit}"
            )
        jpeg, expected, repeats = bytearray(), 0, 0
        while len(jpeg) < length:
            try:
                number, part = (await self.command(UserData.PICTURE_DATA)).packet()
            except ValueError as error:
                raise DeviceError(str(error)) from error
            if number == expected and part:
                jpeg += part
                expected, repeats = expected + 1, 0
            elif number != expected - 1 or (repeats := repeats + 1) > REPEATS:
                raise DeviceError(f"packet {number} came where packet {expected} was due")
            if expected % 20 == 1:
                progress(f"fetching the picture: {100 * len(jpeg) // length} %")
        if len(jpeg) != length or not jpeg.startswith(_JPEG_START):
            raise DeviceError(f"{len(jpeg)} bytes came that are not the JPEG of {length} announced")
        return bytes(jpeg)

    async def _release(self) -> None:
        with contextlib.suppress(DeviceError):
            await self.request(UserData.RELEASE_PICTURE)
            self._holds_old_picture = False

    def _record_failure(self, trigger: Trigger, incident: str, reason: str) -> None:
        detector = self._detector
        if trigger != "command" and not detector.settings.takes_picture_on(trigger):
            return
        failure = PictureFailed(
            address=detector.address,
            name=detector.settings.name,
            trigger=trigger,
            incident=incident,
            reason=reason,
        )
        self._context.log.warning("no picture", detector=failure.detector, reason=reason)
        detector.emit(failure)
