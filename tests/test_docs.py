"""The manual names every key, command and record, and only tests and pages that exist."""

import re
from typing import get_args

import pytest

from gateway.config import Config
from gateway.daemon import daemon  # noqa: F401 (brings in the gateway's own events)
from gateway.devices import registry
from gateway.devices.base import Traffic
from gateway.position.settings import SOURCES
from gateway.records import Event
from gateway.settings import Settings
from gateway.uplinks.settings import KINDS
from tests.support.needs import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def words(*pages):
    """Every word that the pages set as code."""
    text = "".join((ROOT / "docs" / f"{page}.md").read_text() for page in pages)
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))
    return set(re.findall(r"[\w.-]+", code)) | set(re.findall(r"\w+", code))


def keys(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        annotation.model_rebuild()
        for name, field in annotation.model_fields.items():
            yield name
            if name not in ("devices", "position", "uplinks"):
                yield from keys(field.annotation)
    for inner in get_args(annotation):
        yield from keys(inner)


def record_words(prefix, base=Event):
    for event in base.__subclasses__():
        if getattr(event, "type", "").startswith(f"{prefix}.") and not issubclass(event, Traffic):
            yield from (event.type, *event.model_fields)
        yield from record_words(prefix, event)


@pytest.mark.parametrize("driver", registry.BUILT_IN)
def test_a_devices_page_names_its_keys_commands_and_records(driver):
    kind = registry.find(driver)
    wanted = {
        *keys(kind.settings),
        *record_words(driver),
        *(each.command for each in kind.commands),
    }
    assert wanted - words(driver, "configuration") == set()


def test_the_general_pages_name_the_other_keys_and_records():
    wanted = {*keys(Config), *(key for source in SOURCES.values() for key in keys(source))}
    assert wanted - words("configuration", "position", "status-page", "fleet") == set()
    assert {key for kind in KINDS.values() for key in keys(kind)} - words("uplinks") == set()
    assert set(record_words("gateway")) - words("records") == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_test_and_page_that_is_named_exists(page):
    source = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    text = page.read_text()
    assert [
        name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in source
    ] == []
    links = re.findall(r"\]\(([^)#]+)[^)]*\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
