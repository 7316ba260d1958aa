"""Checking a table's parameters, and those of the steps inside it."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from ..stages.errors import InputError
from ..stages.model import Parameters, Step
from ..stages.model.registry import Stage, find, suggest
from .aliases import renamed
from .definition import merge

PSF_SIZE = "psf_size"


def build_settings(
    stage: Stage, given: Mapping[str, Any], psf_size: int | None, prefix: str = ""
) -> Parameters:
    """Validate parameters. `psf_size` fills each parameter of that name that has no value."""
    fields, given = stage.parameters.model_fields, renamed(dict(given), stage.name)
    for name in given:
        if name not in fields:
            owner = f'the {stage.role} "{stage.name}"'
            raise InputError(f'{owner} has no parameter "{prefix}{name}". {suggest(name, fields)}')
    values = dict(given)
    if psf_size is not None and PSF_SIZE in fields:
        values.setdefault(PSF_SIZE, psf_size)
    for name, field in fields.items():
        if slot := slot_of(field.annotation):
            default = default_of(field)
            value = merge(default, values[name]) if name in values else default
            if value is not None:
                values[name] = _build_steps(slot, value, psf_size, prefix + name)
    try:
        return stage.parameters.model_validate(values)
    except ValidationError as error:
        raise InputError(_explain(error, prefix)) from error


def slot_of(annotation: Any) -> type[Step] | None:
    """The kind of step that a parameter takes, alone or in a list."""
    if members := get_args(annotation):
        return next(filter(None, map(slot_of, members)), None)
    return annotation if isinstance(annotation, type) and issubclass(annotation, Step) else None


def default_of(field: FieldInfo) -> Any:
    """A parameter's default as a graph file would write it, or None."""
    if field.is_required():
        return None
    return _written(field.get_default(call_default_factory=True), resolve=False)


def resolved(settings: Parameters) -> dict[str, Any]:
    """Every parameter that has a value, defaults included, as a graph file would write it."""
    return {name: _written(value, resolve=True) for name, value in settings if value is not None}


def parts(stage: Stage, settings: Parameters) -> Iterator[Stage]:
    """A stage and all the steps that its settings name."""
    yield stage
    for _, value in settings:
        for member in value if isinstance(value, list | tuple) else [value]:
            if isinstance(member, Step):
                yield from parts(member.stage, member.settings)


def _build_steps(slot: type[Step], value: Any, psf_size: int | None, place: str) -> Any:
    if isinstance(value, list | tuple):
        return [_build_steps(slot, step, psf_size, f"{place}.{i}") for i, step in enumerate(value)]
    table = {"use": value} if isinstance(value, str) else value
    if not isinstance(table, dict) or not isinstance(table.get("use"), str):
        raise InputError(f'"{place}" must name its {slot.role}, as in {{ use = "..." }}.')
    step = find(table["use"], slot.role)
    given = {name: member for name, member in table.items() if name != "use"}
    settings = build_settings(step, given, psf_size, f"{place}.")
    return {"use": step.name, **resolved(settings)}


def _written(value: Any, resolve: bool) -> Any:
    if isinstance(value, Step):
        own = resolved(value.settings) if resolve else _written(value.model_extra or {}, resolve)
        return {"use": value.use, **own}
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_none=True)
    if isinstance(value, dict):
        return {name: _written(member, resolve) for name, member in value.items()}
    if isinstance(value, list | tuple):
        return [_written(member, resolve) for member in value]
    return value


def _explain(error: ValidationError, prefix: str) -> str:
    first = error.errors()[0]
    reason = first["msg"].removeprefix("Value error, ").rstrip(".")
    if not first["loc"]:
        return f"{reason}."
    name = f"{prefix}{first['loc'][0]}"
    if first["type"] == "missing":
        return f'the parameter "{name}" needs a value.'
    return f'"{name}" cannot be {first["input"]!r:.60}: {reason[0].lower()}{reason[1:]}.'
