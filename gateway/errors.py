"""The gateway's exceptions. Each message is written for the person who has to act on it."""


class GatewayError(Exception):
    """Something the user can understand and mend; shown without a traceback."""


class InputError(GatewayError):
    """A file or an argument is wrong."""


class LinkError(GatewayError):
    """A port cannot be opened, or has been lost."""


class ReplayEndedError(LinkError):
    """A replayed capture has nothing more to play."""


class SpoolError(GatewayError):
    """The spool cannot be opened, read or written."""


class DiskFullError(SpoolError):
    """The spool's disk has no room."""


class SpoolDamagedError(SpoolError):
    """The database is corrupt, and has to be rebuilt."""


class NotStoredError(SpoolError):
    """An event is not on disk, so the device must not be told that it is."""


class DeviceError(GatewayError):
    """A device did not do what it was asked."""


class NoAnswerError(DeviceError):
    """A device did not answer, so it may or may not have heard."""
