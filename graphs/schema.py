"""The JSON Schema of graph files, for editors. It is derived from the stages' declarations."""

from copy import copy
from typing import Any, get_args, get_origin

from pydantic import create_model
from pydantic.fields import FieldInfo

from ..stages.model.registry import Stage, catalogue
from .aliases import PARAMETERS
from .definition import builtin_graphs
from .graph import BRANCH_KEYS
from .settings import default_of, slot_of

Schema = dict[str, Any]


def graph_schema() -> Schema:
    """The schema. It requires no key, because a file may inherit any through `extends`."""
    roles = {"stage"} | {found.role for found in catalogue()}
    roles |= {role for found in catalogue() for role in _slots(found)}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "unsmear graph",
        "type": "object",
        "properties": {
            "description": {"type": "string"},
            "extends": {
                "description": "A built-in graph, or a file relative to this one.",
                "anyOf": [{"enum": list(builtin_graphs())}, {"type": "string"}],
            },
        },
        "additionalProperties": {"$ref": "#/definitions/stage"},
        "definitions": {role: _choice(role) for role in sorted(roles)},
    }


def parameter_schema(field: FieldInfo) -> Schema:
    """One parameter's schema, as TOML can write it: with no null."""
    notes = {"description": field.description, "default": default_of(field)}
    notes = {key: note for key, note in notes.items() if note is not None}
    if slot := slot_of(field.annotation):
        step = {"$ref": f"#/definitions/{slot.role}"}
        kind = {"type": "array", "items": step} if _is_list(field.annotation) else {"allOf": [step]}
        return kind | notes
    declaration: Any = field.annotation, copy(field)
    alone = create_model("Alone", value=declaration).model_json_schema()
    schema = _inlined(alone["properties"]["value"], alone.get("$defs", {}))
    options = [option for option in schema.pop("anyOf", []) if option != {"type": "null"}]
    schema |= options[0] if len(options) == 1 else {"anyOf": options} if options else {}
    return {key: rule for key, rule in schema.items() if key not in ("title", "default")} | notes


def _choice(role: str) -> Schema:
    stages = catalogue(role)
    names = {"enum": [found.name for found in stages]}
    table = {
        "type": "object",
        "properties": {"use": names},
        "allOf": [
            {
                "if": {"properties": {"use": {"const": s.name}}, "required": ["use"]},
                "then": _table(s),
            }
            for s in stages
        ],
    }
    return table if role == "stage" else {"anyOf": [names, table]}


def _table(stage: Stage) -> Schema:
    properties = {"use": {"description": stage.summary}}
    properties |= {n: parameter_schema(f) for n, f in stage.parameters.model_fields.items()}
    aliases = PARAMETERS.get(stage.name, {}).items()
    properties |= {old: properties[new] for old, new in aliases if new in properties}
    if stage.role == "stage":
        ports = {
            name: {"type": "string", "description": f"A table that gives {port.name}."}
            for name, port in stage.inputs.items()
        }
        branch = {key: {"type": "string", "description": "A table."} for key in BRANCH_KEYS}
        properties = branch | properties | {"inputs": _closed(ports)}
    return _closed(properties)


def _closed(properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _slots(stage: Stage) -> list[str]:
    slots = (slot_of(field.annotation) for field in stage.parameters.model_fields.values())
    return [slot.role for slot in slots if slot]


def _is_list(annotation: Any) -> bool:
    return get_origin(annotation) in (list, tuple) or any(map(_is_list, get_args(annotation)))


def _inlined(schema: Any, definitions: Schema) -> Any:
    if isinstance(schema, list):
        return [_inlined(member, definitions) for member in schema]
    if not isinstance(schema, dict):
        return schema
    target = definitions.get(schema.get("$ref", "").rpartition("/")[2], {})
    rules = target | {key: rule for key, rule in schema.items() if key != "$ref"}
    return {key: _inlined(rule, definitions) for key, rule in rules.items()}
