"""The controller's side of a conversation, for tests that play it by hand."""

from tests.devices.clearroads.test_codec import layout, string

TWO = "driver: clearroads, parameters: [{name: A, type: INT}, {name: B, type: INT, interval: -1}]"
REAL = (
    "driver: clearroads, parameters: [{name: RunTime, type: INT, interval: 1},"
    " {name: SolidRate, type: INT}, {name: Wing, type: BOOL},"
    " {name: SolidTotal, type: INT, interval: -1}, {name: Material, type: STRING}]"
)
FIXED = "position: {source: fixed, lat: 46.5, lon: -92.1}"
HEADER = string("VH", "A|INT|0|B|INT|-1")
ACK, NAK = b"ACK\r\n", b"NAK\r\n"
POLL, NOISE = b"%P\r\n", b"\xf8\x80\x00\xfe"


async def connect(cable):
    await cable.expect(b"%CR_AVL\r\n", within=35)
    cable.send(b"%CR_SPDR\r\n")
    await cable.expect(b"%CR_CONNECT\r\n")
    cable.send(b"%CR_ACK\r\n")
    await cable.expect(b"%CR_GMBR\r\n")
    cable.send(b"%CR_MBR|19200\r\n")


async def deliver(cable, *lines):
    for line in lines:
        cable.send(line)
        await cable.expect(ACK)


def spoilt(line):
    return line[:4] + b"0000" + line[8:]


async def refuse(cable, line, times=3):
    for _ in range(times):
        cable.send(spoilt(line))
        await cable.expect(NAK)


async def configure(cable):
    await connect(cable)
    await cable.expect(HEADER)
    cable.send(ACK)
    await deliver(cable, *layout(2, (1, "A"), (2, "B")))
    await cable.expect(b"%P\r\n")
    await deliver(cable, string("ST", "1|2"))


def run_times(bench):
    events = bench.data("clearroads.event")
    return [e["values"]["RunTime"] for e in events if e["values"].get("RunTime") is not None]


def vouched(bench):
    """Of each event, the values that are neither null nor stale."""
    return [
        {name: v for name, v in e["values"].items() if v is not None and name not in e["stale"]}
        for e in bench.data("clearroads.event")
    ]


def times_said(bench, line):
    return [at for at, data in bench.cable.from_gateway if data == line]
