"""Reading the text files that users write, however their editor or spreadsheet saved them."""

import codecs
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..stages.errors import InputError

MAX_NESTING = 16

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int, legacy: Callable[[bytes], str] | None = None) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with every line ending in a line feed.

    `legacy` names the encoding of a file that is none of these.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes / 1e6:g} MB.")
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy or encoding != "utf-8" or b"\0" in data or data.startswith(codecs.BOM_UTF8):
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{path}, line {line}: is not {encoding.upper()} text. Save the file as UTF-8."
            ) from error
        text = data.decode(legacy(data))
    if "\0" in text:
        raise InputError(f"{path}: is not a text file.")
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    too_deep = InputError(f"{origin}: is nested deeper than the limit of {MAX_NESTING} levels.")
    # The parser's time and memory grow with the square of a dotted key's length.
    if any(line.partition("=")[0].partition("#")[0].count(".") > 1000 for line in text.split("\n")):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{origin}: is not valid TOML: {error}.{_hint(text)}") from error
    if _exceeds(document, MAX_NESTING):
        raise too_deep
    return document


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each Latin letter.
    start = data[:200]
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 else "utf-8"


def _hint(text: str) -> str:
    if any(quote in text for quote in "“”‘’"):
        return ' It has curly quotes; TOML needs straight ones (").'
    if "\xa0" in text:
        return " It has no-break spaces; TOML needs plain ones."
    if "\\" in text:
        return " Put a path that has backslashes in single quotes."
    return ""


def _exceeds(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    members = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_exceeds(member, levels - 1) for member in members)
