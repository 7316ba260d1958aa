"""Graph files as written: finding them, following `extends`, and applying overrides."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..stages.errors import InputError
from ..stages.model.registry import catalogue, suggest
from .aliases import SUCCESSORS, Table, relocated, renamed
from .text import MAX_NESTING, parse_toml, read_text

BUILTIN = Path(__file__).with_name("builtin")
MAX_BYTES = 1_000_000
MAX_TABLES = 256
MAX_EXTENDS = 16

GraphSource = str | Path | Mapping[str, Any]
"""A built-in graph's name, a file, or what `tomllib` would read from one."""


@dataclass(frozen=True)
class Definition:
    """The tables of a graph, merged but not yet checked."""

    name: str
    description: str
    tables: dict[str, Table]
    origins: dict[str, str]
    """For each table, the file that changed it last."""
    own: frozenset[str]
    """The tables that the user's file or overrides name, as against those only inherited."""
    written: tuple[str | Table, ...] = ()
    """What the user wrote, in order: a built-in graph's name, each file's tables, each override."""


def builtin_graphs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILTIN.glob("*.toml"))}


def locate(graph: str | Path, folder: Path = Path()) -> Path:
    """The file of a built-in graph, or else of a path that is relative to `folder`."""
    builtin = builtin_graphs()
    if isinstance(graph, str) and graph in builtin:
        return builtin[graph]
    path = folder / graph
    if path.suffix or path.is_file() or len(Path(graph).parts) > 1:
        return path
    raise InputError(f'there is no graph "{graph}". {suggest(str(graph), builtin)}')


def read_definition(graph: GraphSource) -> Definition:
    """Read a built-in graph, a file or a file's contents, with everything that it extends."""
    if isinstance(graph, Mapping):
        return _defined(_as_document(graph), "the given graph", None, ())
    return _read(locate(graph), ())


def parse_override(assignment: str) -> tuple[str, Any]:
    """Split `TABLE.PARAMETER=VALUE`. A value that is not TOML is text."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals or not text:
        raise InputError(f'--set "{assignment}": write it as TABLE.PARAMETER=VALUE.')
    if text.lower() in ("true", "false"):
        return key, text.lower() == "true"
    try:
        return key, parse_toml(f"value = {text}", f"--set {key}")["value"]
    except InputError:
        if text[0] in "[{":
            raise
        return key, text


def override(definition: Definition, overrides: Mapping[str, Any]) -> Definition:
    """Apply values under dotted keys. A key starts with a table, or with the stage it uses."""
    for key, value in overrides.items():
        head, *path = key.split(".")
        if not path or not all(path) or len(path) > MAX_NESTING:
            raise InputError(f'--set "{key}": write it as TABLE.PARAMETER=VALUE.')
        written = *definition.written, {key: value}
        for part in reversed(path):
            value = {part: value}
        changes = dict.fromkeys(_addressed(definition, head, key), value)
        definition = _layered(definition, changes, f"{definition.name} with --set")
        definition = replace(definition, written=written)
    return definition


def without_parameter(definition: Definition, parameter: str) -> Definition:
    """Forget every value of a parameter, in the tables and in their steps."""

    def cleared(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: cleared(member) for key, member in value.items() if key != parameter}
        return [cleared(member) for member in value] if isinstance(value, list) else value

    return replace(definition, tables={n: cleared(t) for n, t in definition.tables.items()})


def merge(base: Any, change: Any) -> Any:
    """Merge `change` into `base`, recursively. A table whose `use` changes inherits nothing."""
    if not isinstance(change, dict):
        return change
    if isinstance(base, list) and change and all(str(key).isdigit() for key in change):
        if not set(change) <= set(map(str, range(len(base)))):
            raise InputError(f"a list of {len(base)} has no entry {max(change)}; the first is 0.")
        return [merge(old, change.get(str(index), old)) for index, old in enumerate(base)]
    if isinstance(base, str) and "use" not in change:
        base = {"use": base}
    if not isinstance(base, dict) or change.get("use", base.get("use")) != base.get("use"):
        return change
    base, change = (renamed(table, base.get("use")) for table in (base, change))
    return base | {key: merge(base.get(key), value) for key, value in change.items()}


def _read(path: Path, descendants: tuple[Path, ...]) -> Definition:
    name = path.stem if path.parent == BUILTIN else str(path)
    if path.resolve() in descendants:
        raise InputError(f"{name}: extends itself.")
    if len(descendants) >= MAX_EXTENDS:
        raise InputError(f"{name}: is past the limit of {MAX_EXTENDS} files that extend another.")
    tables = parse_toml(read_text(path, MAX_BYTES), name)
    return _defined(tables, name, path, (*descendants, path.resolve()))


def _as_document(value: Any, depth: int = 0) -> Any:
    """A copy in the types of TOML, so that the caller's mapping is left as it is."""
    if depth > MAX_NESTING:
        raise InputError(f"--graph is nested deeper than the limit of {MAX_NESTING} levels.")
    if isinstance(value, Mapping):
        return {str(key): _as_document(member, depth + 1) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_as_document(member, depth + 1) for member in value]
    return str(value) if isinstance(value, Path) else value


def _defined(
    tables: Table, name: str, path: Path | None, descendants: tuple[Path, ...]
) -> Definition:
    folder = path.parent if path else Path()
    description, extends = (_pop_text(tables, key, name) for key in ("description", "extends"))
    for key, table in tables.items():
        if not isinstance(table, dict):
            hint = suggest(key, ["description", "extends"])
            raise InputError(f'{name}: "{key}" stands outside any table. {hint}')
    base = Definition(name, "", {}, {}, frozenset())
    if extends:
        try:
            base = _read(locate(extends, folder), descendants)
        except InputError as error:
            raise InputError(f"{name}, extends: {error}") from error
    if folder != BUILTIN and base.written[-1:] == (extends,):
        # A file does not say which version it was written for, so it must ask for the network.
        base = without_parameter(base, "learned")
    base = replace(base, name=name, description=description or base.description, own=frozenset())
    written = (name,) if folder == BUILTIN else (*base.written, tables)
    return replace(_layered(base, tables, name), written=written)


def _pop_text(document: Table, key: str, name: str) -> str:
    value = document.pop(key, "")
    if not isinstance(value, str):
        raise InputError(f'{name}: "{key}" must be text in quotes.')
    return value


def _layered(base: Definition, changes: Mapping[str, Table], origin: str) -> Definition:
    tables, changes = dict(base.tables), relocated(changes, base.tables)
    if len(tables.keys() | changes.keys()) > MAX_TABLES:
        raise InputError(f"{origin}: has more tables than the limit of {MAX_TABLES}.")
    for name, change in changes.items():
        old = tables.get(name, {})
        try:
            tables[name] = _wiring_for(change, old) | merge(old, change)
        except InputError as error:
            raise InputError(f"{origin}, [{name}]: {error}") from error
    origins = base.origins | dict.fromkeys(changes, origin)
    return replace(base, tables=tables, origins=origins, own=base.own.union(changes))


def _wiring_for(change: Table, old: Table) -> Table:
    """The old inputs that a newly chosen stage has too, for a table that names none."""
    wiring = old.get("inputs")
    for stage in catalogue("stage"):
        if stage.name == change.get("use") and isinstance(wiring, dict):
            return {"inputs": {port: wiring[port] for port in wiring if port in stage.inputs}}
    return {}


def _addressed(definition: Definition, head: str, key: str) -> list[str]:
    if head in definition.tables:
        return [head]
    stages = head, *SUCCESSORS.get(head, ())[:1]
    if users := [name for name, table in definition.tables.items() if table.get("use") in stages]:
        return users
    hint = suggest(head, definition.tables)
    raise InputError(f'--set {key}: {definition.name} has no table "{head}". {hint}')
