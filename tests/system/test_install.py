"""The Dockerfile's steps and the install script, run in a clean folder in place of `/`."""

import asyncio
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from gateway.devices.md30.simulator import Md30Simulator
from tests.support import needs
from tests.support.needs import ROOT
from tests.support.process import until

pytestmark = pytest.mark.timeout(240)


@pytest.fixture
def offline():
    """An environment in which pip installs from the wheels that `make test` has fetched."""
    wheels = Path(sys.prefix) / "wheels"
    if not wheels.is_dir():
        needs.missing("needs the wheels that `make test` fetches")
    return os.environ | {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(wheels), "PIP_NO_COMPILE": "0"}


class Image:
    """Follows the instructions that the Dockerfile uses, and fails on any other."""

    def __init__(self, root, environment):
        self.root, self.environment, self.declared = root, dict(environment), {}
        text = re.sub(r"\\\n|^#.*", "", (ROOT / "Dockerfile").read_text(), flags=re.MULTILINE)
        for instruction, rest in (line.split(" ", 1) for line in text.splitlines() if line):
            if instruction in ("USER", "VOLUME", "HEALTHCHECK", "STOPSIGNAL", "ENTRYPOINT", "CMD"):
                self.declared[instruction] = rest
            else:
                getattr(self, f"_{instruction.lower()}")(self.inside(rest))

    def inside(self, text):
        return re.sub(r"(?<![\w/])/(?=src|opt|var|etc|host)", f"{self.root}/", text)

    def command(self, *instructions):
        lists = (self.declared[name].rpartition("CMD")[2] for name in instructions)
        return [word for each in lists for word in json.loads(each)]

    def _from(self, _):
        shutil.rmtree(self.root / "src", ignore_errors=True)

    def _copy(self, rest):
        if rest.startswith("--from"):
            assert Path(rest.split()[1]).is_dir()
            return
        *sources, target = rest.split()
        (self.root / "src").mkdir(exist_ok=True)
        for source in sources:
            assert f"!{source}" in (ROOT / ".dockerignore").read_text().split()
            copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
            copy(ROOT / source, target)

    def _run(self, rest):
        rest = re.sub(r"^python ", f"{sys.executable} ", re.sub(r" -[og] \d+", "", rest))
        subprocess.run(rest, shell=True, env=self.environment, check=True)

    def _env(self, rest):
        for name, value in (pair.split("=") for pair in rest.split()):
            self.environment[name] = os.path.expandvars(value)


def test_hadolint_finds_nothing():
    hadolint = Path(sys.prefix) / "bin" / "hadolint"
    if not hadolint.exists():
        pytest.skip("hadolint is packaged for x86-64 only")
    result = subprocess.run([hadolint, ROOT / "Dockerfile"], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "")


async def test_the_images_steps_give_a_daemon_that_is_healthy_finds_a_late_adapter_and_stops(
    site, simulate, offline
):
    image = await asyncio.to_thread(Image, site.folder, offline)
    assert image.declared["USER"].split(":")[0] not in ("0", "root")
    volumes = YAML().load(ROOT / "docs/compose.yaml")["services"]["gateway"]["volumes"]
    mounts = {each.split(":")[0]: Path(image.inside(each.split(":")[1])) for each in volumes}
    (site.folder / "spool").symlink_to(mounts["spool"])
    assert mounts["spool"] == Path(image.inside(image.declared["VOLUME"]))
    port = mounts["/dev"] / "serial/by-id/usb-adapter"
    mounts["../config"].mkdir(parents=True)
    (mounts["../config"] / "gateway.yaml").write_text(
        f"id: box\nspool: {{path: {mounts['spool']}}}\n"
        f"devices: {{road: {{driver: md30, port: {port}}}}}"
    )

    async def finished(*command):
        process = site.spawn(*command, env=image.environment, stdout=subprocess.DEVNULL)
        return await asyncio.to_thread(process.wait)

    assert await finished(*image.command("HEALTHCHECK")) == 1
    daemon = site.spawn(*image.command("ENTRYPOINT", "CMD"), env=image.environment)
    await until(lambda: site.records("gateway.link"))
    assert await finished(*image.command("HEALTHCHECK")) == 0

    port.parent.mkdir(parents=True)
    (mounts["/dev"] / "ttyUSB0").symlink_to(simulate(Md30Simulator)[1])
    port.symlink_to("../../ttyUSB0")
    await until(lambda: site.records("md30.reading"))
    daemon.send_signal(signal.Signals[image.declared["STOPSIGNAL"]])
    assert await asyncio.to_thread(daemon.wait) == 0
    assert site.records()[-1].type == "gateway.stopped"
    assert await finished(*image.command("ENTRYPOINT"), "demo", "--duration", "2s") == 0


def test_the_install_script_provides_what_the_unit_needs_and_keeps_an_edited_file(
    tmp_path, offline
):
    environment = offline | {"DESTDIR": str(tmp_path), "PYTHON": sys.executable}
    config = tmp_path / "etc/gateway/gateway.yaml"
    subprocess.run([ROOT / "systemd/install.sh"], env=environment, check=True)
    config.write_text(config.read_text() + "# mine\n")
    subprocess.run([ROOT / "systemd/install.sh"], env=environment, check=True)
    assert config.read_text().endswith("# mine\n")

    unit = (tmp_path / "etc/systemd/system/gateway.service").read_text()
    for path in re.findall(r"/(?:opt|etc)/\S+", unit):
        assert (tmp_path / path[1:]).exists()
    program = re.search(r"ExecStart=(\S+)", unit)[1]
    subprocess.run([f"{tmp_path}{program}", "check"], env={"GATEWAY_CONFIG": config}, check=True)


async def test_the_manuals_plugin_works_when_installed_on_its_own(
    site, terminal, offline, monkeypatch
):
    install = [
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--target",
        site.folder / "extra",
        ROOT / "docs/plugin",
    ]
    subprocess.run([sys.executable, *install], env=offline, check=True)
    scale = terminal(9600)
    site.configure(f"devices: {{hopper: {{driver: scale, port: {scale.address}}}}}")
    assert site.call("check", "-c", site.config).returncode == 2
    monkeypatch.setenv("PYTHONPATH", str(site.folder / "extra"))

    async def weigh():
        load = 1234
        while chunks := await scale.read():
            load = 0 if any(b"T" in chunk.data for chunk in chunks) else load
            scale.write(b"W=%dkg\r\n" % load)

    weighing = asyncio.create_task(weigh())
    site.start()
    assert (await until(lambda: site.data("scale.weight")))[0] == {"weight_kg": 1234}
    tared = await site.acall("send", "-c", site.config, "hopper", "tare", "--yes")
    weighing.cancel()
    assert json.loads(tared.stdout) == {"weight_kg": 0}
    assert '"weight_kg":7' in site.call("decode", "scale", "-", stdin="W=7kg\r").stdout
    assert "scale.weight" in site.call("schema", "records").stdout
