import gzip

import pytest

from gateway.uplinks.portals import is_web_page

PAGE = b"<!DOCTYPE html>\n<html><body>Log in</body></html>"
HTML = {"Content-Type": "text/html; charset=utf-8"}


@pytest.mark.parametrize(
    ("headers", "body"),
    [
        (HTML, PAGE),
        ({}, PAGE),
        ({"Content-Type": "application/json"}, b"\xef\xbb\xbf\r\n" + PAGE.upper()),
        ({"Content-Type": "text/plain"}, b"<!-- " + b"x" * 5000 + b" -->" + PAGE),
        ({}, b'<?xml version="1.0"?><html xmlns="x"></html>'),
        ({}, b"<script>location = '/login'</script>"),
        ({}, PAGE.decode().encode("utf-16")),
        ({"Content-Encoding": "gzip"}, gzip.compress(PAGE, mtime=0)),
        (HTML, b"<center>Accept the terms</center>"),
        ({"Refresh": "0; url=/login"}, b""),
    ],
    ids=range(10),
)
def test_a_page_is_known_whatever_its_content_type(headers, body):
    assert is_web_page(headers, body)


@pytest.mark.parametrize(
    ("headers", "body"),
    [
        ({}, b""),
        (HTML, b""),
        (HTML, b"OK"),
        (HTML, b'{"stored": "<html>"}'),
        ({}, b'<?xml version="1.0"?><reply><body>stored</body></reply>'),
        ({"Content-Type": "text/xml"}, b"<SendMessageResponse/>"),
    ],
)
def test_a_plain_confirmation_is_no_page(headers, body):
    assert not is_web_page(headers, body)
