"""Checks a server's certificates by GPS time where the system clock is behind.

OpenSSL reads the system clock, and Python cannot give it another time. So a dated context has
OpenSSL check everything but the dates, and then checks those of the whole verified chain itself,
as the last step of the handshake. Nothing is sent to a server that fails it.

GPS time only ever moves the check forward. Anyone with a transmitter can forge it, and must not be
able to bring an expired certificate back to life. So a clock that is ahead is named, not corrected.
"""

import ssl
import time
from collections.abc import Callable
from typing import Any

TOLERANCE = 60.0  # seconds that the system clock may be out; no certificate is cut finer

_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME
_NOT_YET_VALID, _EXPIRED = 9, 10  # its codes
_REMEDY = "set it, or keep it set with chrony from the network or from gpsd"

gps_time: Callable[[], float | None] | None = None
"""Unix time by a trusted receiver, if any. Like the system clock, it is one for the process."""


def clock_is_behind() -> bool:
    return _system_lag() > TOLERANCE


def check_dates_by_gps(context: ssl.SSLContext) -> None:
    context.sslsocket_class, context.sslobject_class = _DatedSocket, _DatedObject
    context.verify_flags |= _NO_CHECK_TIME


def date_advice(error: BaseException) -> str | None:
    """For a certificate that was refused for its dates."""
    if getattr(error, "verify_code", None) not in (_NOT_YET_VALID, _EXPIRED):
        return None
    lag = _system_lag()
    if isinstance(error, _DateError):
        return f"by GPS time it is {_day(time.time() + lag)}, so check the server's certificates"
    clock = f"the system clock says {_day(time.time())}"
    if abs(lag) > TOLERANCE:
        return f"{clock}, which is {'behind' if lag > 0 else 'ahead of'} GPS time; {_REMEDY}"
    return f"{clock}; if that is wrong, {_REMEDY}; if not, check the server's certificates"


class _DateError(ssl.SSLCertVerificationError):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(ssl.SSL_ERROR_SSL, message)
        self.verify_code, self.verify_message = code, message


class _DatedSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        super().do_handshake(block)
        try:
            _check_dates(self)
        except ssl.SSLError:
            self.close()
            raise


class _DatedObject(ssl.SSLObject):
    def do_handshake(self) -> None:
        super().do_handshake()
        _check_dates(self)


def _check_dates(connection: Any) -> None:
    now = time.time() + max(_system_lag(), 0)
    try:  # the public method comes with Python 3.13, and gives the certificates undecoded
        chain = [each.get_info() for each in connection._sslobj.get_verified_chain()]
    except (AttributeError, TypeError):
        chain = []
    if not chain:
        raise ssl.SSLError(f"the system clock is behind; {_REMEDY}")
    for certificate in chain:
        if now < ssl.cert_time_to_seconds(certificate["notBefore"]):
            raise _DateError(_NOT_YET_VALID, "certificate is not yet valid")
        if now > ssl.cert_time_to_seconds(certificate["notAfter"]):
            raise _DateError(_EXPIRED, "certificate has expired")


def _system_lag() -> float:
    known = gps_time and gps_time()
    return known - time.time() if known else 0.0


def _day(moment: float) -> str:
    return time.strftime("%Y-%m-%d", time.gmtime(moment))
