"""A real RabbitMQ with its MQTT plug-in, for runs on demand. Every listener is on loopback.

It needs the Debian package rabbitmq-server, which CI does not install.
"""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support.process import free_port

SERVER = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")  # the one on the PATH changes its user
STARTING = 180  # seconds, on a busy machine


class RabbitMq:
    """`with RabbitMq() as rabbit:` serves anonymous clients at `rabbit.url`."""

    def __init__(self, settings=""):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = self._epmd = None
        self._settings = settings
        self._epmd_port, self._node_port = free_port(), free_port()

    def __enter__(self):
        if not SERVER.exists():
            raise FileNotFoundError(f"needs {SERVER}, from the Debian package rabbitmq-server")
        self._folder = Path(tempfile.mkdtemp(prefix="rabbitmq-"))
        self.log = self._folder / "log.txt"
        (self._folder / "plugins").write_text("[rabbitmq_mqtt].")
        (self._folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            f"distribution.listener.interface = 127.0.0.1\n{self._settings}\n"
        )
        try:
            # Erlang would start an epmd of its own, on every interface and for good.
            self._epmd = self._spawn("epmd", "-address", "127.0.0.1", "-port", str(self._epmd_port))
            self._await(self._epmd, self._epmd_port)
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        _kill(self._epmd)
        shutil.rmtree(self._folder)

    def start(self):
        self.process = self._spawn(SERVER)
        self._await(self.process, self.port)

    def kill(self):
        _kill(self.process)
        self.process = None

    def _spawn(self, *command):
        erlang = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1} +sbwt none"
        environment = {
            "PATH": os.environ["PATH"],
            "LANG": "C.UTF-8",
            "HOME": self._folder,
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(self._epmd_port),
            "ERL_FLAGS": erlang,
            "RABBITMQ_NODENAME": "rabbit@localhost",
            "RABBITMQ_DIST_PORT": str(self._node_port),
            "RABBITMQ_CONF_ENV_FILE": self._folder / "absent",
            "RABBITMQ_CONFIG_FILE": self._folder / "rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": self._folder / "plugins",
            "RABBITMQ_MNESIA_BASE": self._folder / "data",
            "RABBITMQ_LOG_BASE": self._folder,
            "RABBITMQ_LOGS": "-",
        }
        with self.log.open("a") as log:
            return subprocess.Popen(
                command,
                cwd=self._folder,
                env=environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _await(self, process, port):
        deadline = time.monotonic() + STARTING
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return
            assert process.poll() is None, self.log.read_text()
            assert time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.2)


def _kill(process):
    if process:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # its own group, with the Erlang machine
        process.wait()
