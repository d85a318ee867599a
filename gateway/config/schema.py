"""JSON Schema for the configuration and for the records, made from the real models."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode, models_json_schema

from gateway.config import record_types
from gateway.config.model import Config
from gateway.devices import registry
from gateway.position.settings import SOURCES
from gateway.records import Record
from gateway.uplinks.settings import KINDS

Schema = dict[str, Any]


class _Plain(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: Any) -> Schema:
        """A default is held as Python has it, 0.5 for 500ms; it is shown only if typed so too."""
        inner, default = self.generate_inner(schema["schema"]), schema.get("default")
        as_typed = isinstance(default, bool | str) or (
            isinstance(default, int | float) and inner.get("type") in ("integer", "number")
        )
        return inner | {"default": default} if as_typed else inner


def config_schema() -> Schema:
    """For an editor's hints. `gateway check` knows more, and takes a few more spellings."""
    drivers = {name: registry.find(name).settings for name in sorted(registry.known())}
    blocks = [*drivers.values(), *SOURCES.values(), *KINDS.values()]
    schema, references = _schema(Config, blocks, "validation")

    def chosen_by(key: str, models: Mapping[str, type[BaseModel]]) -> Schema:
        return {
            "type": "object",
            "required": [key],
            "properties": {key: {"enum": list(models)}},
            "allOf": [_when(key, name, references[model]) for name, model in models.items()],
        }

    schema["properties"] |= {
        "position": chosen_by("source", SOURCES),
        "devices": {"type": "object", "additionalProperties": chosen_by("driver", drivers)},
        "uplinks": {"type": "object", "additionalProperties": chosen_by("kind", KINDS)},
    }
    return schema | {"title": "incab-gateway configuration"}


def record_schema() -> Schema:
    """Of the drivers' events and all others that have been imported. More fields may come."""
    for name in registry.known():
        registry.find(name)
    typed = {event for event in record_types.events() if "type" in vars(event)}
    events = sorted(typed, key=lambda event: event.type)
    schema, references = _schema(Record, events, "serialization")
    for definition in (schema, *schema["$defs"].values()):
        definition.pop("additionalProperties", None)
    schema["allOf"] = [
        _when("type", event.type, {"properties": {"data": references[event]}}) for event in events
    ]
    return schema | {"title": "incab-gateway record"}


def _schema(
    root: type[BaseModel], parts: Sequence[type[BaseModel]], mode: JsonSchemaMode
) -> tuple[Schema, dict[type[BaseModel], Schema]]:
    """The root's schema with the parts among its definitions, and a reference to each."""
    models = [(model, mode) for model in (root, *parts)]
    references, definitions = models_json_schema(models, schema_generator=_Plain)
    schema = {"$schema": _Plain.schema_dialect} | definitions["$defs"].pop(root.__name__)
    return schema | definitions, {model: references[model, mode] for model in parts}


def _when(key: str, value: str, then: Schema) -> Schema:
    return {"if": {"required": [key], "properties": {key: {"const": value}}}, "then": then}
