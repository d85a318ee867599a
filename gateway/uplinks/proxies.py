"""The `proxy` setting, and the environment's proxy variables, which are never used unasked."""

import base64
import os
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

_VARIABLES = ("https_proxy", "HTTPS_PROXY", "http_proxy", "HTTP_PROXY")
_ADVICE = {
    403: "it must allow CONNECT to this host and port, and many allow only 443",
    407: "check the user and password in `proxy`",
}


class Proxy(NamedTuple):
    host: str
    port: int
    url: str
    """Without the credentials, so that it may be shown."""
    secrets: tuple[str, ...]
    headers: dict[str, str]

    @classmethod
    def at(cls, typed: str) -> Self:
        """Raises ValueError, in words that repeat nothing of what was typed."""
        try:
            url = urlsplit(typed)
            rest = url.path.strip("/") + url.query + url.fragment
            whole = url.scheme == "http" and url.port != 0 and (url.hostname or "").encode("idna")
        except ValueError:
            whole = False
        if not whole or rest:
            raise ValueError(
                "write http://HOST:PORT or http://USER:PASSWORD@HOST:PORT, "
                "with any / ? # or % of the password encoded, as in %2F"
            )
        place = url.hostname or "", url.port or 80, f"http://{url.netloc.rpartition('@')[2]}"
        if url.username is None:
            return cls(*place, (), {})
        user, password = unquote(url.username), unquote(url.password or "")
        basic = base64.b64encode(f"{user}:{password}".encode()).decode()
        return cls(*place, (user, password, basic), {"Proxy-Authorization": f"Basic {basic}"})

    def __repr__(self) -> str:
        return self.url

    def refusal(self, status: int) -> str:
        advice = _ADVICE.get(status, "see whether it can reach the server")
        return f"the proxy {self.url} answered {status}; {advice}"


def variable_for(host: str, port: int) -> str | None:
    """The name of a variable by which other programs would reach this server through a proxy."""
    if name := next(filter(os.environ.get, _VARIABLES), None):
        import urllib.request  # seldom needed, and large

        exempt = urllib.request.proxy_bypass_environment  # type: ignore[attr-defined]
        return None if exempt(f"{host}:{port}") else name
    return None
