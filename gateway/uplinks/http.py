"""Uplinks over HTTP: batches of records by POST. `WebTransport` serves Traccar too."""

import contextlib
import email.utils
import http.client
import json
import os
import socket
import ssl
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import UTC
from typing import NamedTuple, TypeVar

import aiohttp

import gateway
from gateway import tasks
from gateway.uplinks import certificates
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
from gateway.uplinks.portals import PAGE_LIMIT, is_web_page
from gateway.uplinks.settings import HttpSettings, RequestSettings

S = TypeVar("S", bound=RequestSettings)

ANSWER_LIMIT = 2048  # bytes kept of a response
LONGEST_RETRY_AFTER = 3600.0
UNDATED_RETRY_AFTER = 10.0  # for a date, when neither the server nor GPS says what time it is
REQUEST_OVERHEAD = 400  # bytes of headers, both ways, as far as a rate limit is concerned

_VERDICTS = {400: Verdict.REJECTED, 422: Verdict.REJECTED, 413: Verdict.TOO_LARGE}
_ADVICE = {
    401: "check the token or password",
    403: "check what the credentials may do",
    404: "check the url",
    415: "the server must take gzipped bodies in this format",
    407: "a proxy asks for credentials; check `proxy`",
    511: "the network wants a login, as at a Wi-Fi portal",
}
_REDIRECT_ADVICE = "redirects are not followed, so write the final address as the url"
_PAGE_ADVICE = (
    "a Wi-Fi portal may want a login, or the url is wrong; "
    "if the server itself confirms so, set `accept_html: true`"
)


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
        # Not the session's own headers, which aiohttp would also give to a proxy with CONNECT.
        headers, proxy = self._headers() | dict(headers or {}), settings.own_proxy
        if proxy and not settings.encrypted:
            headers |= proxy.headers
        try:
            async with self._session.post(
                settings.url.get_secret_value(),
                data=body,
                headers=headers,
                params=query,
                proxy=proxy.url if proxy else None,
                proxy_headers=proxy.headers if proxy and settings.encrypted else None,
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=patience, connect=min(settings.timeout, 15)),
            ) as response:
                self.bytes_sent += len(body) + len(response.url.raw_query_string) + REQUEST_OVERHEAD
                start = await _start_of(response.content)
        except TimeoutError as error:
            raise KeptError(f"{settings.server} did not answer in time") from error
        except aiohttp.ClientSSLError as error:
            raise KeptError(tls_advice(error.__cause__ or error), answered=True) from error
        except (aiohttp.ClientError, OSError) as error:
            raise self._unreachable(error) from error
        status, said = response.status, start[:ANSWER_LIMIT].decode(errors="replace")
        if (
            200 <= status < 300
            and not settings.accept_html
            and is_web_page(response.headers, start)
        ):
            reason = f"the answer {status} is a web page and no confirmation; {_PAGE_ADVICE}"
            raise KeptError(reason, answer=said, answered=True)
        return Response(status, said, _retry_after(response.headers))

    def _unreachable(self, error: Exception) -> KeptError:
        proxy = self.settings.own_proxy
        if proxy and isinstance(error, aiohttp.ClientHttpProxyError):
            return KeptError(proxy.refusal(error.status), answered=error.status < 500)
        way = f" through the proxy {proxy.url}" if proxy else ""
        return KeptError(f"cannot reach {self.settings.server}{way}: {_trouble(error)}")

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


async def _start_of(content: aiohttp.StreamReader) -> bytes:
    start = b""
    while len(start) < PAGE_LIMIT and (more := await content.read(PAGE_LIMIT - len(start))):
        start += more
    return start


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


def _retry_after(headers: Mapping[str, str]) -> float:
    """The header holds seconds or a date, which is by the server's clock and never the system's."""
    value = headers.get("Retry-After", "").strip()
    if value.isascii() and value.isdigit():
        return min(float(value), LONGEST_RETRY_AFTER)
    if (due := _unix_time(value)) is None:
        return 0
    now = _unix_time(headers.get("Date", "")) or (certificates.gps_time and certificates.gps_time())
    return min(max(due - now, 0), LONGEST_RETRY_AFTER) if now else UNDATED_RETRY_AFTER


def _unix_time(date: str) -> float | None:
    try:
        moment = email.utils.parsedate_to_datetime(date)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
