"""Turning a folder, or the rows of a list, into jobs. A bad row spoils only its own job."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeGuard

from ...graphs.definition import builtin_graphs
from ...stages.errors import InputError
from ...stages.model.registry import suggest
from ..formats import writers
from ..inputs.areas import is_rectangle
from ..inputs.items import is_picture, pictures_in
from ..inputs.job import Job
from ..options import OPTIONS, Option
from ..storage import AnyPath, Url, is_url, lexists, lies_in, matches, path_for, sorted_entries
from .lists import KEYS, MAX_JOBS, Row, read_list, with_decimal_point

MAX_NAME_BYTES = 200
_FORBIDDEN = re.compile(r"[/\\\x00-\x1f]" if os.name != "nt" else r'[/\\\x00-\x1f<>:"|?*]')


@dataclass(frozen=True)
class Entry:
    """A named job, or the fault that kept its row from becoming one."""

    name: str
    job: Job | None = None
    fault: str | None = None
    damaged: bool = False
    """Its store is finished, but is to be repaired."""


@dataclass(frozen=True)
class Defaults:
    """The batch's own options, which hold for every job that does not set them."""

    job: Job
    folder: AnyPath
    format: str = "tif"
    reports: bool = False


def read_entries(source: AnyPath, defaults: Defaults) -> list[Entry]:
    _suffix(defaults.format)
    base = source if source.is_dir() else source.parent
    if source.is_dir():
        rows = _rows_of_folder(source, defaults.folder)
    else:
        rows = read_list(
            source, lambda text: any(lexists(path_for(p)) for p in _paths_in_cell(text, base))
        )
    if not rows:
        raise InputError(f"{source}: holds no jobs.")
    if len(rows) > MAX_JOBS:
        raise InputError(f"{source}: has more jobs than the limit of {MAX_JOBS:,}.")
    return _without_clashes([_entry(row, base, defaults) for row in rows])


def _rows_of_folder(source: AnyPath, results: AnyPath) -> list[Row]:
    """A row for each subfolder, and for each picture directly in the folder."""
    if source.resolve() == results.resolve():
        raise InputError(f"{source}: holds the jobs, so the results need another folder.")
    folders = [
        path
        for path in sorted_entries(source)
        if path.is_dir() and not is_picture(path) and not path.name.startswith((".", "__MACOSX"))
        if not lies_in(results, path)
    ]
    pictures = pictures_in(source)
    stems = Counter(_caseless(_stem(path)) for path in [*pictures, *folders])
    names = {path: path.name for path in folders}
    for path in pictures:
        # a.jpg and a.png must not both become a.tif.
        names[path] = _stem(path) if stems[_caseless(_stem(path))] == 1 else path.name
    return [Row(str(path), {"name": name, "frames": [path.name]}) for path, name in names.items()]


def _entry(row: Row, base: AnyPath, defaults: Defaults) -> Entry:
    name = str(row.values.get("name", row.place))
    try:
        if row.fault:
            raise InputError(row.fault)
        for key in row.values.keys() - KEYS:
            raise InputError(f'a job has no option "{key}". {suggest(key, KEYS)}')
        frames = _paths(row.values, "frames", base)
        if not frames:
            raise InputError("the job has no frames.")
        name = name if "name" in row.values else _stem(path_for(frames[0]))
        _check_name(name)
        return Entry(name, _job(name, frames, row.values, base, defaults))
    except UnicodeEncodeError:
        return Entry(name, fault=f"{row.place}: this locale cannot spell its paths. Use UTF-8.")
    except (InputError, OSError) as error:
        return Entry(name, fault=f"{row.place}: {error}")


def _job(
    name: str, frames: list[str | Url], values: Mapping[str, Any], base: AnyPath, defaults: Defaults
) -> Job:
    options = {
        name: _value(values, option, base)
        for name, option in OPTIONS.items()
        if option.per_job and option.column in values
    }
    if graph := options.get("graph"):
        options["graph"] = _graph(graph, base)
    return replace(
        defaults.job.with_options(options),
        frames=tuple(frames),
        out=defaults.folder / (name + _suffix(_text(values, "format") or defaults.format)),
        report=defaults.folder / "reports" / f"{name}.html" if defaults.reports else None,
    )


def _value(values: Mapping[str, Any], option: Option, base: AnyPath) -> Any:
    """An option's value as a row gives it, or None if the row leaves it empty."""
    key = option.column
    if key == "set" and not isinstance(values[key], dict):
        raise InputError('"set" must be a table, as in set = { "patches.size" = 384 }.')
    if option.is_file and not (key == "within" and is_rectangle(str(values[key]))):
        paths = _paths(values, key, base)
        if option.kind is str and len(paths) > 1:
            raise InputError(f"a job takes one {key}.")
        return (paths[0] if option.kind is str else paths) if paths else None
    if option.kind in (bool, int, float):
        return {bool: _boolean, int: _whole_number, float: _number}[option.kind](values, key)
    return (_text(values, key) if option.kind is str else _list_or_text(values, key)) or None


def _graph(graph: str, base: AnyPath) -> str | AnyPath:
    if graph.lower() in builtin_graphs():
        return graph.lower()
    return base / graph if Path(graph).suffix and not is_url(graph) else graph


def _paths(values: Mapping[str, Any], key: str, base: AnyPath) -> list[str | Url]:
    given = values.get(key, [])
    texts = given if isinstance(given, list) else [given]
    if not all(isinstance(text, str) and text and "\0" not in text for text in texts):
        raise InputError(f'"{key}" must be a path, or a list of paths.')
    return [path for text in texts for path in _paths_in_cell(text, base)]


def _paths_in_cell(text: str, base: AnyPath) -> list[str | Url]:
    """The paths that a cell means: the file of that name, or a list, Windows path or pattern."""
    literal = _from_base(path_for(text) if is_url(text) else Path(text), base)
    plain = not re.search(r"[;|\n*\\~]", text)
    several_urls = re.search(r"[;|\n]\s*\w+://", text)
    if plain or (not several_urls and lexists(literal)):
        paths = [literal]
    elif len(parts := re.split(r"[;|\n]", text)) > 1:
        return [
            path for part in parts if part.strip() for path in _paths_in_cell(part.strip(), base)
        ]
    else:
        pattern = _from_base(path_for(text.replace("\\", "/")), base)
        paths = matches(pattern) or [pattern]
    return [path if isinstance(path, Url) else str(path) for path in paths]


def _from_base(path: AnyPath, base: AnyPath) -> AnyPath:
    """A relative path starts from the list's folder, which may be a URL."""
    return path if isinstance(path, Url) or path.is_absolute() else base / path.as_posix()


def _text(values: Mapping[str, Any], key: str) -> str:
    if not isinstance(text := values.get(key, ""), str):
        raise InputError(f'"{key}" must be text, not {text!r}.')
    return text


def _list_or_text(values: Mapping[str, Any], key: str) -> Any:
    return values[key] if isinstance(values.get(key), list | dict) else _text(values, key)


def _boolean(values: Mapping[str, Any], key: str) -> bool:
    word = str(values[key]).lower()
    if word not in ("true", "yes", "1", "false", "no", "0"):
        raise InputError(f'"{key}" must be true or false, not "{values[key]}".')
    return word in ("true", "yes", "1")


def _whole_number(values: Mapping[str, Any], key: str) -> int:
    # A spreadsheet may add decimals; three of them could be a thousands' separator.
    if number := re.fullmatch(r"\+?(\d{1,9})([.,]0{1,2})?", str(values[key])):
        return int(number[1])
    raise InputError(f'"{key}" must be a plain whole number, not "{values[key]}".')


def _number(values: Mapping[str, Any], key: str) -> float:
    try:
        return float(with_decimal_point(str(values[key])))
    except ValueError:
        raise InputError(f'"{key}" must be a number, not "{values[key]}".') from None


def _suffix(kind: str) -> str:
    suffix, suffixes = f".{kind.lower().lstrip('.')}", (*writers(), ".zarr")
    if suffix not in suffixes:
        raise InputError(f'there is no format "{kind}". {suggest(kind, (s[1:] for s in suffixes))}')
    return suffix


def _check_name(name: str) -> None:
    forbidden = _FORBIDDEN.search(name)
    faults = {
        "it is blank": not name.strip(),
        "it starts with a dot": name.startswith("."),
        f"it has {forbidden and forbidden[0]!r} in it": forbidden,
    }
    if fault := next((fault for fault, holds in faults.items() if holds), None):
        raise InputError(f'"{name}" cannot name a job, because {fault}. Give a plain file name.')
    if len(os.fsencode(name)) > MAX_NAME_BYTES:
        raise InputError(f"the job's name is longer than the limit of {MAX_NAME_BYTES} bytes.")


def _without_clashes(entries: list[Entry]) -> list[Entry]:
    """Fail the jobs that would write over another job's result or input."""
    jobs = [entry.job for entry in entries if entry.job]
    items = {item for job in jobs for item in (*job.frames, *job.psf, *job.masks) if _is_path(item)}
    inputs = {path_for(item).resolve() for item in items}
    taken: set[str] = set()
    checked = []
    for entry in entries:
        if entry.job and entry.job.out:
            out = entry.job.out
            if _caseless(entry.name) in taken:
                entry = Entry(entry.name, fault=f'an earlier job is named "{entry.name}" too.')
            elif inputs.intersection([out.resolve(), *out.resolve().parents]):
                entry = Entry(
                    entry.name, fault=f"{out}: is an input of this batch, or lies in one."
                )
            taken.add(_caseless(entry.name))
        checked.append(entry)
    return checked


def _is_path(item: Any) -> TypeGuard[str | os.PathLike[str] | Url]:
    return isinstance(item, str | os.PathLike | Url)


def _stem(path: AnyPath) -> str:
    """A name without the suffixes of its format, such as .ome.tif or .fits.gz."""
    if path.is_dir() and not is_picture(path):
        return path.name
    return re.sub(r"(\.ome)?\.[^.]+(\.gz|\.fz|\.zip)?$", "", path.name, flags=re.IGNORECASE)


def _caseless(name: str) -> str:
    """A form that is equal for names which Windows or macOS take for the same."""
    return unicodedata.normalize("NFC", name).casefold()
