"""Who may see the page, and what a browser may do with it."""

import contextlib
import hmac
import ipaddress
import socket
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from aiohttp import BasicAuth, web
from aiohttp.typedefs import Middleware

from gateway.config.web import WebSettings

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "gateway",
}


def guard(settings: WebSettings) -> Middleware:
    own = socket.gethostname().lower()
    names = {"localhost", own, f"{own}.local", *(host.lower() for host in settings.hosts)}

    @web.middleware
    async def check(
        request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if not _is_ours(request.headers.get("Host", ""), names):
            raise web.HTTPForbidden(text="This is not the gateway's name; add it to web.hosts.\n")
        offered = _offered(request.headers.get("Authorization", ""))
        if settings.secret and not hmac.compare_digest(offered, settings.secret.encode()):
            raise web.HTTPUnauthorized(
                text="Give the token as the password, with any user name.\n",
                headers={"WWW-Authenticate": 'Basic realm="gateway", charset="UTF-8"'},
            )
        return await handler(request)

    return check


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


def _is_ours(header: str, names: set[str]) -> bool:
    """Another site can point a name of its own at this computer, but not an IP address."""
    with contextlib.suppress(ValueError):
        host = urlsplit(f"//{header}").hostname or ""
        return "@" not in header and (host.rstrip(".") in names or bool(ipaddress.ip_address(host)))
    return False


def _offered(header: str) -> bytes:
    scheme, _, token = header.partition(" ")
    if scheme.lower() != "bearer":
        try:
            token = BasicAuth.decode(header, encoding="utf-8").password
        except ValueError:
            token = ""
    return token.strip().encode(errors="replace")
