"""Frames as in the examples of RFC 6455, section 5.7, over a pair of sockets."""

import contextlib
import itertools
import socket

import pytest

from gateway.uplinks.websocket import WebSocket


@pytest.fixture
def ends():
    near, far = socket.socketpair()
    with near, far:
        near.setblocking(False)
        near.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        far.setblocking(False)
        yield WebSocket(near), far


def drained(end):
    data = b""
    for _ in range(20):
        with contextlib.suppress(BlockingIOError):
            data += end.recv(100_000)
    return data


def frames(data):
    while data:
        assert data[1] & 0x80, "a client must mask"
        start = 2 + {126: 2, 127: 8}.get(data[1] & 0x7F, 0)
        end = start + 4 + (int.from_bytes(data[2:start]) or data[1] & 0x7F)
        mask = itertools.cycle(data[start : start + 4])
        yield data[0], bytes(a ^ b for a, b in zip(data[start + 4 : end], mask, strict=False))
        data = data[end:]


@pytest.mark.parametrize("step", [1, 1000])
def test_fragments_make_one_stream_and_a_ping_among_them_is_answered(ends, step):
    near, far = ends
    wire = b"\x02\x03Hel\x89\x02hi\x80\x02lo\x82\x00\x8a\x00\x82\x7e\x01\x00" + b"x" * 256
    got = b""
    for at in range(0, len(wire), step):
        far.send(wire[at : at + step])
        got += drained(near)
    assert got == b"Hello" + b"x" * 256
    assert list(frames(drained(far))) == [(0x8A, b"hi")]


def test_a_large_packet_survives_a_full_socket_and_a_ping_in_mid_frame(ends):
    near, far = ends
    rest = packet = bytes(range(256)) * 300
    wire = b""
    while rest:
        try:
            rest = rest[near.send(rest) :]
        except BlockingIOError:
            far.send(b"\x89\x00")
            drained(near)
            wire += drained(far)
    sent = list(frames(wire + drained(far)))
    assert b"".join(payload for kind, payload in sent if kind == 0x82) == packet
    assert {kind for kind, _ in sent} == {0x82, 0x8A}


@pytest.mark.parametrize("wire", [b"\x88\x00", b"\x81\x01a", b"\x82\x81abcde", b"\x89\x7e\x01\x00"])
def test_a_close_or_a_frame_that_mqtt_forbids_ends_the_stream(ends, wire):
    near, far = ends
    far.send(wire)
    assert near.recv(1) == b""
