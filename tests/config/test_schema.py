import asyncio
import json

import pytest
from jsonschema import Draft202012Validator
from ruamel.yaml import YAML

from gateway.config.schema import config_schema, record_schema
from gateway.spool import SpoolReader
from tests.daemon.test_field_faults import DEVICES
from tests.support.needs import ROOT

EXAMPLES = [ROOT / "config/vehicle.yaml", ROOT / "config/roadside.yaml"]


def errors(schema, value):
    Draft202012Validator.check_schema(schema)
    return [error.message for error in Draft202012Validator(schema).iter_errors(value)]


def test_the_copy_for_editors_is_what_the_command_prints(site):
    assert (ROOT / "config/gateway.schema.json").read_text() == site.call("schema").stdout
    assert json.loads(site.call("schema", "records").stdout)["title"] == "incab-gateway record"


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_each_example_points_to_the_schema_and_fits_it(path):
    assert "$schema=gateway.schema.json" in path.read_text()
    assert errors(config_schema(), YAML(typ="safe").load(path)) == []


@pytest.mark.parametrize(
    ("device", "complaint"),
    [
        ({"driver": "md31", "port": "a"}, "'md31' is not one of"),
        ({"driver": "md30", "port": "a", "detectors": []}, "'detectors' was unexpected"),
        ({"driver": "md30"}, "'port' is a required property"),
    ],
)
def test_an_editor_is_told_of_a_mistake_in_a_drivers_block(device, complaint):
    (error,) = errors(
        config_schema(), {"id": "a", "spool": {"path": "a"}, "devices": {"road": device}}
    )
    assert complaint in error


@pytest.mark.parametrize("kind", DEVICES)
async def test_stored_records_fit_the_schema_and_altered_ones_do_not(bench, kind):
    DEVICES[kind].start(bench)
    async with bench.run(DEVICES[kind].config()):
        await asyncio.sleep(30)
    with SpoolReader(bench.folder / "spool") as reader:
        records = [json.loads(line) for line in reader.lines()]
    validator = Draft202012Validator(record_schema())
    assert [error.message for each in records for error in validator.iter_errors(each)] == []
    usual = next(each for each in records if each["type"] == DEVICES[kind].type)
    assert not validator.is_valid(usual | {"data": {key: [[]] for key in usual["data"]}})
