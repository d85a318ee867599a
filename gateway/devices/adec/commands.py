"""What `gateway send` can ask of a detector and its camera."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from gateway import tasks
from gateway.devices.adec import traffic
from gateway.devices.adec.camera import Camera
from gateway.devices.adec.codec import Function, UserData
from gateway.devices.adec.detector import new_incident
from gateway.devices.adec.driver import AdecDriver
from gateway.devices.adec.settings import Address, DetectorSettings
from gateway.devices.base import Answer, Command, Progress, bit_names
from gateway.errors import DeviceError
from gateway.settings import AnyCase


class _ToDetector(Command[AdecDriver]):
    address: Address | None = None
    """Which detector, where the bus has several."""

    def _detector(self, driver: AdecDriver) -> DetectorSettings:
        detectors = driver.settings.detectors
        matching = [each for each in detectors if self.address in (None, each.address)]
        if len(matching) != 1:
            choices = " or ".join(f"address={each.address}" for each in detectors)
            raise DeviceError(f"say which detector: {choices}")
        return matching[0]

    def _camera(self, driver: AdecDriver) -> Camera:
        detector = self._detector(driver)
        if not detector.has_camera:
            raise DeviceError(f"detector {detector.address} is a {detector.model}, with no camera")
        return driver.cameras[detector.address]

    async def _user_data(self, driver: AdecDriver, data: UserData) -> Answer:
        reply = await driver.request(Function.USER_DATA, self._detector(driver).address, data)
        return {"acknowledged": True} | ({"hex": reply.data.hex(" ")} if reply.data else {})


class GetStatus(_ToDetector):
    """Read the status flags."""

    command = "status"

    async def run(self, driver: AdecDriver, progress: Progress) -> Answer:
        detector = self._detector(driver)
        reply = await driver.request(Function.STATUS_REQUEST, detector.address)
        if not reply.data:
            raise DeviceError("the detector answered without a status")
        flags = bit_names(reply.data[0], traffic.status_flags(detector.model))
        return {"code": reply.data[0], "flags": flags}


class GetTick(_ToDetector):
    """Read the tick counter, which a TDC1 and the two-class models lack."""

    command = "tick"

    async def run(self, driver: AdecDriver, progress: Progress) -> Answer:
        reply = await driver.request(Function.TICK, self._detector(driver).address)
        if len(reply.data) != 3:
            raise DeviceError("this detector has no tick counter")
        ticks = int.from_bytes(reply.data)
        return {"ticks": ticks, "seconds": round(ticks * traffic.TICK, 4)}


class Reset(_ToDetector):
    """Reset the communication and the frame count bit."""

    command = "reset"
    disturbs = "discards the vehicles in the detector's buffer"

    async def run(self, driver: AdecDriver, progress: Progress) -> Answer:
        await driver.request(Function.RESET, self._detector(driver).address)
        return {"acknowledged": True}


class SetDirection(_ToDetector):
    """Have a TDC3-2 watch oncoming (frontfire) or leaving (backfire) traffic."""

    command = "set-direction"
    disturbs = "changes which drivers count as going the wrong way"
    mode: Annotated[Literal["frontfire", "backfire"], AnyCase] = Field(examples=["frontfire"])

    async def run(self, driver: AdecDriver, progress: Progress) -> Answer:
        return await self._user_data(driver, UserData[self.mode.upper()])


class _Fixed(_ToDetector):
    data: ClassVar[UserData]

    async def run(self, driver: AdecDriver, progress: Progress) -> Answer:
        return await self._user_data(driver, self.data)


class EnableStatus(_Fixed):
    """Have the detector send its status flags."""

    command = "enable-status"
    data = UserData.ENABLE_STATUS


class ClearWrongWay(_Fixed):
    """Clear the wrong-way flag."""

    command = "clear-wrong-way"
    data = UserData.CLEAR_WRONG_WAY


class StaticInfo(_Fixed):
    """Ask for static information. Its layout is not published, so any answer is given as hex."""

    command = "static-info"
    data = UserData.STATIC_INFO


class DynamicInfo(_Fixed):
    """Ask for dynamic information, likewise."""

    command = "dynamic-info"
    data = UserData.DYNAMIC_INFO


class ResetSyncTimer(_Fixed):
    """Restart the timer behind the vehicles' time stamps."""

    command = "reset-sync-timer"
    disturbs = "puts this detector's time stamps out of step with its neighbours'"
    data = UserData.RESET_SYNC_TIMER


class TakePicture(_ToDetector):
    """Take a picture and store it. `gateway export --pictures` writes it out."""

    command = "picture"

    async def run(self, driver: AdecDriver, progress: Progress) -> Answer:
        picture = await self._camera(driver).capture(
            "command", new_incident(), tasks.now(), progress
        )
        return picture.model_dump(exclude={"jpeg_base64"})


class CameraStatus(_ToDetector):
    """Read the camera's flags, and on what it takes a picture by itself."""

    command = "camera-status"

    async def run(self, driver: AdecDriver, progress: Progress) -> Answer:
        reply = await self._camera(driver).request(UserData.CAMERA_STATUS)
        return {"flags": reply.flag_names, "triggers": reply.triggers}


class _ToCamera(_ToDetector):
    disturbs = "discards the picture in the camera"
    data: ClassVar[UserData]

    async def run(self, driver: AdecDriver, progress: Progress) -> Answer:
        return {"flags": (await self._camera(driver).request(self.data)).flag_names}


class ReleasePicture(_ToCamera):
    """Release the picture that the camera holds."""

    command = "release-picture"
    data = UserData.RELEASE_PICTURE


class ResetCameraLink(_ToCamera):
    """Reset the link between the detector and its camera."""

    command = "reset-camera-link"
    data = UserData.RESET_CAMERA_LINK


class ResetCamera(_ToCamera):
    """Restart the camera."""

    command = "reset-camera"
    data = UserData.RESET_CAMERA


COMMANDS = (
    GetStatus,
    GetTick,
    Reset,
    SetDirection,
    EnableStatus,
    ClearWrongWay,
    StaticInfo,
    DynamicInfo,
    ResetSyncTimer,
    TakePicture,
    CameraStatus,
    ReleasePicture,
    ResetCameraLink,
    ResetCamera,
)
