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


def times_said(bench, line):
    return [at for at, data in bench.cable.from_gateway if data == line]
