"""Tells a web page, such as a Wi-Fi portal's, from a server's confirmation.

The body decides. A portal may give any content type or none, and many web frameworks call a plain
"OK" text/html.
"""

import contextlib
import re
import zlib
from collections.abc import Mapping

PAGE_LIMIT = 16_384  # bytes looked at; a page may open with a long comment

_PAGE = re.compile(rb"<(!doctype\s+html|html)[\s>]", re.IGNORECASE)
_PAGE_PART = re.compile(
    rb"<(head|body|meta|title|script|form|iframe|frameset|div|h1|p|a)[\s>]", re.IGNORECASE
)
_ANY_TAG = re.compile(rb"<[a-z!]", re.IGNORECASE)
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


def is_web_page(headers: Mapping[str, str], body: bytes) -> bool:
    if "Content-Encoding" in headers:
        with contextlib.suppress(zlib.error):
            body = zlib.decompressobj(_GZIP_OR_ZLIB).decompress(body, PAGE_LIMIT)
    text = body.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")  # also if it is UTF-16
    kind = headers.get("Content-Type", "").lower()
    if text.startswith((b"{", b"[", b'"')):  # JSON, which may repeat a record's text
        return False
    if "Refresh" in headers or _PAGE.search(text):
        return True
    if text.startswith(b"<?xml"):
        return False
    return bool((_ANY_TAG if "html" in kind else _PAGE_PART).search(text))
