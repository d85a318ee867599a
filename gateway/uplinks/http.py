"""Uplinks over HTTP: batches of records by POST. `WebTransport` serves Traccar too."""

import contextlib
import email.utils
import http.client
import json
import os
import socket
import ssl
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar

import aiohttp

import gateway
from gateway import tasks
from gateway.uplinks.base import (
    SLOWEST_LINK,
    KeptError,
    Parcel,
    Transport,
    Verdict,
    compressed,
    json_lines,
    judge,
    tls_advice,
)
from gateway.uplinks.settings import HttpSettings, RequestSettings

S = TypeVar("S", bound=RequestSettings)

ANSWER_LIMIT = 2048  # bytes read of a response
LONGEST_RETRY_AFTER = 3600.0
REQUEST_OVERHEAD = 400  # bytes of headers, both ways, as far as a rate limit is concerned

_VERDICTS = {400: Verdict.REJECTED, 422: Verdict.REJECTED, 413: Verdict.TOO_LARGE}
_ADVICE = {
    401: "check the token or password",
    403: "check what the credentials may do",
    404: "check the url",
    415: "the server must take gzipped bodies in this format",
}
_REDIRECT_ADVICE = "redirects are not followed, so write the final address as the url"


class Response(NamedTuple):
    status: int
    body: str
    retry_after: float

    def judge(self, parcels: Sequence[Parcel]) -> None:
        """Give the parcels of its request their verdict, or raise KeptError."""
        status = self.status
        reason = f"the server answered {status} {http.client.responses.get(status, '')}".strip()
        if 200 <= status < 300:
            judge(parcels, Verdict.ACCEPTED)
        elif status in _VERDICTS and not self.retry_after:
            judge(parcels, _VERDICTS[status], reason, self.body)
        else:
            advice = _REDIRECT_ADVICE if 300 <= status < 400 else _ADVICE.get(status)
            raise KeptError(
                f"{reason}; {advice}" if advice else reason,
                answer=self.body,
                answered=True,
                busy=status == http.HTTPStatus.TOO_MANY_REQUESTS,
                retry_after=self.retry_after,
            )


class WebTransport(Transport[S]):
    _session: aiohttp.ClientSession

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        tls: ssl.SSLContext | bool = False
        if self.settings.encrypted:
            try:
                tls = await tasks.in_thread(self.settings.tls_context)
            except ValueError as error:
                raise KeptError(str(error), answered=True) from error
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=tls, limit=2, keepalive_timeout=60),
            headers=self._headers(),
            skip_auto_headers=("Accept", "Accept-Encoding"),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
        ) as self._session:
            yield

    async def post(
        self,
        body: bytes = b"",
        headers: Mapping[str, str] | None = None,
        query: Mapping[str, str] | None = None,
    ) -> Response:
        settings = self.settings
        patience = settings.timeout + len(body) / SLOWEST_LINK
        try:
            async with self._session.post(
                settings.url.get_secret_value(),
                data=body,
                headers=headers,
                params=query,
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=patience, connect=min(settings.timeout, 15)),
            ) as response:
                self.bytes_sent += len(body) + len(response.url.raw_query_string) + REQUEST_OVERHEAD
                said = (await response.content.read(ANSWER_LIMIT)).decode(errors="replace")
        except TimeoutError as error:
            raise KeptError(f"{settings.server} did not answer in time") from error
        except aiohttp.ClientSSLError as error:
            raise KeptError(tls_advice(error.__cause__ or error), answered=True) from error
        except (aiohttp.ClientError, OSError) as error:
            raise KeptError(f"cannot reach {settings.server}: {_trouble(error)}") from error
        return Response(response.status, said, _seconds(response.headers.get("Retry-After", "")))

    def _headers(self) -> dict[str, str]:
        settings = self.settings
        headers = {"User-Agent": f"incab-gateway/{gateway.__version__}"}
        if settings.own_token:
            headers["Authorization"] = f"Bearer {settings.own_token}"
        elif settings.username:
            headers["Authorization"] = f"Basic {settings.basic_credentials}"
        return headers | {
            name: value.get_secret_value() for name, value in settings.headers.items()
        }


class HttpTransport(WebTransport[HttpSettings]):
    async def send(self, parcels: Sequence[Parcel]) -> None:
        if self.settings.format == "jsonl":
            kind, text = "application/x-ndjson", json_lines(parcels)
        else:
            kind = "application/cloudevents-batch+json"
            text = b"[%s]" % b",".join(_cloud_event(parcel.line) for parcel in parcels)
        headers = {"Content-Type": kind, "Content-Encoding": "gzip"}
        response = await self.post(await compressed(text), headers)
        response.judge(parcels)


def _trouble(error: Exception) -> str:
    """Not in aiohttp's words, which may quote the URL or what the server sent."""
    if isinstance(error.__cause__, socket.gaierror):
        return "its name cannot be looked up"
    if isinstance(error, aiohttp.ClientResponseError):
        return "its answer is not HTTP; check the port, and http:// against https://"
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "it closed the connection"
    if isinstance(error, OSError) and error.errno and not isinstance(error.__cause__, ssl.SSLError):
        return os.strerror(error.errno)
    return f"the connection failed ({type(error).__name__})"


def _cloud_event(line: bytes) -> bytes:
    record = json.loads(line)
    event = {
        "specversion": "1.0",
        "id": record["id"],
        "source": f"/gateway/{record['gateway']}",
        "type": record["type"],
        "subject": record["device"],
        "time": record["time"],
        "datacontenttype": "application/json",
    }
    return json.dumps(event, separators=(",", ":")).encode()[:-1] + b',"data":%s}' % line


def _seconds(retry_after: str) -> float:
    """The header holds a number of seconds or a date."""
    try:
        if retry_after.strip().isdigit():
            seconds = float(retry_after)
        else:
            moment = email.utils.parsedate_to_datetime(retry_after)
            seconds = (
                moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)
            ).total_seconds()
    except (ValueError, OverflowError):
        return 0
    return min(max(seconds, 0), LONGEST_RETRY_AFTER)
