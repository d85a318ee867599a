import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.errors import InputError
from gateway.links.capture import Transfer, read_capture

FRAME = bytes.fromhex("68 03 03 68 08 01 08 11 16 e5")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "capture"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_capture(path))

    return read


def test_a_capture_has_times_directions_and_comments(read):
    text = "# a trace\n03:12:31:218 -> 10 58\n03:12:31.250 ← E5  # ok, 5 | $\n"
    assert read(text) == [
        Transfer(b"\x10\x58", True, 11551.218),
        Transfer(b"\xe5", False, 11551.25),
    ]


@pytest.mark.parametrize(
    "content",
    [
        FRAME,
        "68 03 03 68 08 01 08 11 16 E5",
        "680303680801081116e5\n",
        "0x68, 0x03, 0x03, 0x68,\r\n0x08, 0x01, 0x08, 0x11, 0x16, 0xE5\r\n",
        r"\x68\x03\x03\x68\x08\x01\x08\x11\x16\xe5",
        "68:03:03:68:08:01:08:11:16:e5",
        "68-03-03-68-08\r01-08-11-16-E5\r",
        "\ufeff\n\t68\xa003 03 68 08 01 08 11 16 e5  \n\n",
        "68 03 03 68 08 01 08 11 16 e5\r\n".encode("utf-16"),
        "68 03 03 68 08 01 08 11 16 e5\r\n".encode("utf-16-be"),
        "00000000: 6803 0368 0801 0811 16e5                 h..h......\n",
        "00000000  68 03 03 68 08 01 08 11  16 e5                    |h..h......|\n0000000a\n",
    ],
)
def test_every_usual_way_to_write_bytes_gives_the_same_ones(read, content):
    assert b"".join(transfer.data for transfer in read(content)) == FRAME


@pytest.mark.parametrize(
    "content", [b"%ST|1BC4|12|34\r\nACK\r\n", b"$GPGGA,1,2,3*00\n", b"\xaa\xaa720VBS123456"]
)
def test_a_text_protocols_own_bytes_are_not_taken_for_hex(read, content):
    assert [transfer.data for transfer in read(content)] == [content]


@pytest.mark.parametrize(("typed", "word"), [("68 O3 03", "O3"), ("68 3 03", "3")])
def test_a_typing_mistake_is_named_with_its_line(read, typed, word):
    with pytest.raises(InputError, match=f"line 2: '{word}' is not hex"):
        read(f"10 58 01 59 16\n{typed}\n")


@given(st.text("0123456789abcdefx :,.#<->\n*|", max_size=80))
def test_any_text_is_read_or_refused_plainly(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_text(text)
    try:
        outcome = sum(len(transfer.data) for transfer in read_capture(path)) <= len(text)
    except InputError as error:
        outcome = ", line " in str(error)
    assert outcome
