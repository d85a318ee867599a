"""Which ports there are and who holds them, on a made-up computer."""

import os

import pytest

from gateway.commissioning.holders import holder_of
from gateway.errors import InputError
from gateway.links import SerialPort, TcpPort


def names(computer, *named):
    return [str(port).removeprefix(f"{computer.root}/") for port in computer.machine.ports(named)]


def test_real_ports_are_found_and_consoles_phantoms_and_modems_are_not(computer):
    for number, uart in {0: 4, 1: 4, 2: 0, 10: 4, 3: 4}.items():
        computer.tty(f"ttyS{number}", "serial8250", uart)
    computer.tty("tty1")
    computer.tty("ptmx")
    computer.tty("ttyAMA0", "soc/uart0").unlink()  # as in a container
    computer.write("sys/class/tty/console/active", "tty0 ttyS0\n")
    computer.adapter("ttyUSB0", "1-1", "A1", "usb-FTDI_A1-if00-port0")
    computer.adapter("ttyUSB1", "1-2", "M1", "usb-Quectel-if02-port0", driver="option1")
    assert names(computer) == [
        "dev/ttyS1",
        "dev/ttyS3",
        "dev/ttyS10",
        "dev/serial/by-id/usb-FTDI_A1-if00-port0",
    ]


def test_a_computer_without_sys_has_no_ports(computer):
    assert names(computer) == []


def test_adapters_that_share_a_by_id_name_go_by_their_sockets(computer):
    computer.adapter("ttyUSB0", "1-1")
    computer.adapter("ttyUSB1", "1-2", by_id="usb-Serial-if00-port0")
    assert names(computer) == ["dev/serial/by-path/usb-1-1-0", "dev/serial/by-path/usb-1-2-1"]


def test_the_ports_of_one_adapter_keep_their_by_id_names(computer):
    computer.adapter("ttyUSB0", "1-1", by_id="quad-if00")
    computer.adapter("ttyUSB1", "1-1", by_id="quad-if01")
    assert names(computer) == ["dev/serial/by-id/quad-if00", "dev/serial/by-id/quad-if01"]


def test_a_named_port_is_taken_once_under_a_lasting_name(computer):
    node = str(computer.adapter("ttyUSB0", "1-1", "A1", "ftdi"))
    own = str(computer.link("dev/gateway/road", "dev/ttyUSB0"))
    server = "tcp://127.0.0.1:4001"
    assert names(computer, node, own, server, server) == ["dev/serial/by-id/ftdi", server]
    assert names(computer, own) == ["dev/gateway/road"]


@pytest.mark.parametrize(
    ("typed", "message"), [("replay:x", "gateway decode"), ("host:1", "tcp://"), ("COM3", "not a")]
)
def test_what_is_no_port_is_refused(computer, typed, message):
    with pytest.raises(InputError, match=message):
        names(computer, typed)


@pytest.fixture
def node(computer):
    return computer.adapter("ttyUSB0", "1-1", "A1", "ftdi")


@pytest.fixture
def holder(computer, node):
    return lambda: holder_of(SerialPort(computer.root / "dev/serial/by-id/ftdi"), computer.machine)


async def test_a_process_with_the_port_open_is_named(computer, node, holder):
    computer.process(11, "bash", computer.tty("tty1"))
    assert await holder() is None
    computer.process(12, "python3 -m gateway run", node)
    assert (await holder()).reason == "in use by a running gateway (process 12)"


async def test_another_users_gateway_is_known_by_its_lock(computer, node, holder):
    computer.process(12, "/opt/gateway/bin/python /opt/gateway/bin/gateway run")
    stat = node.stat()
    file = f"{os.major(stat.st_dev):02x}:{os.minor(stat.st_dev):02x}:{stat.st_ino}"
    computer.write("proc/locks", f"1: FLOCK  ADVISORY  WRITE 12 {file} 0 EOF\n")
    assert (await holder()).program == "gateway"


async def test_gpsd_holds_its_receiver_even_while_idle(computer, node, holder):
    computer.process(13, f"/usr/sbin/gpsd {node}")
    assert "source: gpsd" in (await holder()).remedy


async def test_a_lock_file_counts_while_its_process_lives(computer, holder):
    computer.write("run/lock/LCK..ttyUSB0", "        14\n")
    assert await holder() is None
    computer.process(14, "minicom")
    assert "LCK..ttyUSB0" in (await holder()).reason


async def test_a_lock_file_that_names_no_process_counts(computer, holder):
    computer.write("var/lock/LCK..ttyUSB0", "\x0e\0\0\0")
    assert (await holder()).reason.startswith("locked by")


async def test_a_console_is_left_alone_even_if_named(computer, holder):
    computer.write("sys/class/tty/console/active", "ttyUSB0\n")
    assert "console" in (await holder()).reason


async def test_a_simulator_does_not_hold_its_own_pseudo_terminal(computer):
    port = SerialPort(computer.write("dev/pts/3"))
    computer.process(15, "gateway simulate md30", computer.write("dev/ptmx"), port.path)
    assert await holder_of(port, computer.machine) is None


@pytest.mark.parametrize(
    ("table", "host"), [("tcp", "0100007F"), ("tcp6", "0000000000000000FFFF00000100007F")]
)
async def test_a_terminal_server_with_a_client_here_is_left_alone(computer, table, host):
    rows = [f"0: {host}:9C40 {host}:{end}" for end in ("0FA1 01", "0FA2 06", "0B83 01")]
    computer.write(f"proc/net/{table}", "\n".join(["sl local remote st", *rows]))
    assert await holder_of(TcpPort("127.0.0.1", 4001), computer.machine)
    for free in (
        TcpPort("127.0.0.2", 4001),
        TcpPort("127.0.0.1", 4002),
        TcpPort("127.0.0.1", 2947),
    ):
        assert await holder_of(free, computer.machine) is None
