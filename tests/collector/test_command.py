import subprocess
import sys

import pytest
from click.testing import CliRunner

from gateway.cli.main import main
from gateway.config.collector import CollectorSettings, Part
from tests.support.needs import ROOT

URL = "database: 'postgresql://127.0.0.1/fleet'"


def check(folder, collector, *options, broker=""):
    path = folder / "office.yaml"
    path.write_text(f"broker: {{url: 'mqtt://127.0.0.1', {broker}}}\n{collector}\n")
    return CliRunner().invoke(main, ["collect", "-c", str(path), "--check", *options])


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("name: a", "database: missing; add `database: "),
        ("database: 'host=db password=hunter2'", "database: write a URL"),
        ("database: 'postgresql://me:hun/ter2@db/fleet'", "database: a URL may be shown"),
        ("database: 'postgresql://db/fleet?password=hunter2'", "database: a URL may be shown"),
        ("database: 'postgresql://db/fleet?pasword=hunter2'", "database: PostgreSQL cannot read"),
        (f"{URL}, part: 3/2", "part: '3/2' is not a part; write 2/3"),
        (f"{URL}, part: 1/2, group: all", "part: write this or `group`"),
        (f"{URL}, group: all", "name: missing"),
        (f"{URL}, group: all, name: a", "group: shared subscriptions need MQTT 5"),
        (f"{URL}, max_message: 1kB", "max_message: out of range; write a size from 1MB"),
        (f"{URL}, keep: 1d, keep_streams: 2d", "keep_streams: longer than `keep`"),
        (f"{URL}, keep: 30", "keep: "),
        (f"{URL}, grup: all", "grup: unknown key; did you mean `group`?"),
    ],
)
def test_a_mistake_has_its_line_key_and_remedy_and_no_secret(tmp_path, block, message):
    result = check(tmp_path, f"collector: {{{block}}}", broker="version: 3.1.1")
    assert result.exit_code == 2
    assert f"line 2: collector.{message}" in result.stderr
    assert "ter2" not in result.output


def test_the_collector_block_is_required(tmp_path):
    assert "collector: missing; add `collector: {database:" in check(tmp_path, "").stderr


def test_only_a_group_can_be_left(tmp_path):
    assert "with a `group`" in check(tmp_path, f"collector: {{{URL}}}", "--leave").stderr


def test_the_example_is_valid(monkeypatch):
    monkeypatch.setenv("MQTT_PASSWORD", "one")
    monkeypatch.setenv("DATABASE_PASSWORD", "two")
    result = CliRunner().invoke(main, ["collect", "-c", f"{ROOT}/config/office.yaml", "--check"])
    assert (result.exit_code, result.stderr) == (0, "")


def test_the_manual_names_every_key():
    manual = (ROOT / "docs" / "collector.md").read_text()
    assert [key for key in CollectorSettings.model_fields if f"`{key}`" not in manual] == []


def test_each_gateway_is_in_one_part_and_the_parts_are_about_equal():
    fleet = [f"plow-{number}" for number in range(900)]
    parts = [list(filter(Part(number, 3).holds, fleet)) for number in (1, 2, 3)]
    assert sorted(name for part in parts for name in part) == sorted(fleet)
    assert min(map(len, parts)) > 250


def test_without_psycopg_the_command_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    result = check(tmp_path, f"collector: {{{URL}}}")
    assert result.exit_code == 1
    assert "install incab-gateway[fleet]" in result.stderr


def test_neither_the_daemon_nor_the_help_imports_the_collector():
    script = "import sys, gateway.cli.run, gateway.cli.collect; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "gateway.daemon.daemon" in modules
    assert [name for name in modules if name.startswith(("psycopg", "gateway.collector"))] == []


def test_the_example_can_be_checked_without_its_secrets(monkeypatch):
    monkeypatch.delenv("MQTT_PASSWORD", raising=False)
    words = ["collect", "-c", str(ROOT / "config/office.yaml")]
    assert "--no-secrets" in CliRunner().invoke(main, [*words, "--check"]).stderr
    assert "is valid" in CliRunner().invoke(main, [*words, "--no-secrets"]).stdout
