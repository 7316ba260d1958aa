"""Reading lists of jobs from CSV and TOML, as editors and spreadsheets save them."""

import csv
import difflib
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, cast

from ...graphs.definition import parse_override
from ...graphs.text import parse_toml, read_text
from ...stages import journal
from ...stages.errors import InputError
from ..options import OPTIONS
from ..storage import AnyPath

MAX_BYTES = 32_000_000
MAX_JOBS = 100_000
MAX_COLUMNS = 1_100
KEYS = {"name", "frames", "format", *(each.column for each in OPTIONS.values() if each.per_job)}
_ADDED_LATER = "strength", "learned", "within"
"""Lists from before these options may have similar headings, which must not be refused."""
_ROWS_ABOVE_HEADER = 20
_CODE_PAGES = 1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950
_SYNONYMS = {"frame": "frames", "psfs": "psf", "job": "name"}

Jobs = list[dict[str, Any]]


@dataclass(frozen=True)
class Row:
    """One job as it was written."""

    place: str
    """Where it stands, for messages."""
    values: dict[str, Any]
    fault: str | None = None


def read_list(path: AnyPath, exists: Callable[[str], bool]) -> list[Row]:
    """Read a list's rows. `exists` tells whether a path, as the list spells it, names a file."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".tsv", ".txt", ".toml") and path.exists():
        raise InputError(f"{path}: jobs come from a folder, or from a list saved as .csv or .toml.")
    parse = _toml_rows if suffix == ".toml" else _csv_rows

    def jobs(text: str) -> Jobs:
        return [row.values for row in islice(parse(text.replace("\r", "\n"), path), MAX_JOBS)]

    text = read_text(
        cast(Path, path), MAX_BYTES, lambda content: _code_page(content, path, jobs, exists)
    )
    return list(islice(parse(text, path), MAX_JOBS + 1))


def _code_page(
    content: bytes, path: AnyPath, parse: Callable[[str], Jobs], exists: Callable[[str], bool]
) -> str:
    """Guess the Windows code page of a list: the one under which most of its paths exist."""
    readings: dict[str, Jobs] = {}
    for page in (f"cp{number}" for number in _CODE_PAGES):
        with suppress(UnicodeDecodeError, InputError), journal.collecting():
            readings[page] = parse(content.decode(page))
    counts = {page: sum(map(exists, _non_ascii_paths(jobs))) for page, jobs in readings.items()}
    best = [page for page, count in counts.items() if count == max(counts.values())]
    if not best or any(readings[page] != readings[best[0]] for page in best):
        raise InputError(
            f"{path}: is not UTF-8 text, and its paths do not tell which code page it is in. "
            'Save it as "CSV UTF-8".'
        )
    journal.notice(f"{path} is not UTF-8; it is read in the Windows code page {best[0][2:]}.")
    return best[0]


def _non_ascii_paths(jobs: Jobs) -> set[str]:
    cells = (job.get(key) for job in jobs for key in ("frames", "psf", "mask", "within", "graph"))
    texts = (text for cell in cells for text in (cell if isinstance(cell, list) else [cell]))
    return {text for text in texts if isinstance(text, str) and not text.isascii()}


def _toml_rows(text: str, path: AnyPath) -> Iterator[Row]:
    document = parse_toml(text, str(path))
    lists = [document.pop(key) for key in list(document) if key.lower() in ("job", "jobs")]
    common = _options(document)
    if not all(isinstance(jobs, list) and all(isinstance(j, dict) for j in jobs) for jobs in lists):
        raise InputError(f"{path}: each job must be a table that starts with [[job]].")
    for number, job in enumerate((job for jobs in lists for job in jobs), start=1):
        own = _options(job)
        values = common | own
        if isinstance(common.get("set"), dict) and isinstance(own.get("set"), dict):
            values["set"] = common["set"] | own["set"]
        yield Row(f"{path}, job {number}", values)


def _options(table: dict[str, Any]) -> dict[str, Any]:
    options = {_key(key): value for key, value in table.items()}
    if isinstance(options.get("set"), dict):
        options["set"] = dict(_dotted(options["set"]))
    return options


def _dotted(overrides: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Flatten overrides: TOML reads an unquoted `patches.size = 384` as a table in a table."""
    for key, value in overrides.items():
        if isinstance(value, dict) and "." not in key:
            yield from ((f"{key}.{name}", member) for name, member in value.items())
        else:
            yield key, value


def _key(heading: str) -> str:
    """The option that a heading means, whatever its case, spacing or number."""
    key = re.sub(r"[\s_-]+", "_", heading.strip().lower()).strip("_#")
    key = re.sub(r"^(frame|psf)s?_?\d+$", r"\1", key)
    return _SYNONYMS.get(key, key)


def _csv_rows(text: str, path: AnyPath) -> Iterator[Row]:
    """The rows below the header. The delimiter is the first under which a header is found."""
    fault = InputError(f'{path}: has no header with a column "frames", as in: name,frames,psf')
    for delimiter in ",;\t":
        lines = _lines(text, delimiter, path)
        try:
            top_rows = islice(lines, _ROWS_ABOVE_HEADER)
            header = next((cells for _, cells in top_rows if "frames" in map(_key, cells)), None)
        except InputError as error:  # another delimiter may yet make sense of it
            fault = error
            continue
        if header:
            keys = _columns(header, path)
            for number, cells in lines:
                if cells != header:
                    yield _csv_row(keys, cells, f"{path}, line {number}")
            return
    raise fault


def _lines(text: str, delimiter: str, path: AnyPath) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line's number and its cells trimmed."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if len(row) > MAX_COLUMNS and any(row[MAX_COLUMNS:]):
                raise csv.Error(f"has more columns than the limit of {MAX_COLUMNS:,}")
            if any(cells := [cell.strip().strip("\ufeff\u200b") for cell in row[:MAX_COLUMNS]]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from error


def _columns(header: list[str], path: AnyPath) -> list[str | None]:
    """Each column's option, or None for a column that is ignored."""
    keys: list[str | None] = []
    for heading in header:
        key = heading.lower() if re.fullmatch(r"[\w-]+(\.\w+)+", heading) else _key(heading)
        if key in keys and key not in ("frames", "psf", "set"):
            raise InputError(f'{path}: has the column "{heading}" twice.')
        if key in KEYS or re.fullmatch(r"[\w-]+(\.\w+)+", key):
            keys.append(key)
            continue
        near = difflib.get_close_matches(key, KEYS, n=1, cutoff=0.75)
        hint = f' Did you mean "{near[0]}"?' if near else ""
        if near and near[0] not in _ADDED_LATER:
            raise InputError(f'{path}: there is no column "{heading}".{hint}')
        if heading:
            journal.warn(f'{path}: the column "{heading}" is no option, and is ignored.{hint}')
        keys.append(None)
    return keys


def _csv_row(keys: list[str | None], cells: list[str], place: str) -> Row:
    values: dict[str, Any] = {}
    assignments: list[str] = []
    for key, cell in zip_longest(keys, cells[: len(keys)]):
        if not key or not cell:
            continue
        if key in ("frames", "psf"):
            values.setdefault(key, []).append(cell)
        elif key == "set":
            assignments += filter(str.strip, re.split(r"[;|\n]", cell))
        elif key in KEYS:
            values[key] = cell
        else:
            assignments.append(f"{key}={with_decimal_point(cell)}")
    if any(cells[len(keys) :]):
        return Row(place, values, "the row has more cells than the header. Is a quote missing?")
    try:
        return Row(place, values | {"set": dict(map(parse_override, assignments))})
    except InputError as error:
        return Row(place, values, str(error))


def with_decimal_point(cell: str) -> str:
    """Turn 0,5 into 0.5. The ambiguous 1,500 stays as it is, and is refused later."""
    decimal = re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", cell)
    ambiguous = re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell)
    return cell.replace(",", ".") if decimal and not ambiguous else cell
