"""Messages and progress on standard error. Users' text is never read as markup."""

import json
import re
import sys
from collections.abc import Iterable, Sequence

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """Text with escapes in place of characters that a terminal would obey or choke on."""
    return _CONTROLS.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def say(kind: str, message: str) -> None:
    prefix = f"{kind}: " if kind else ""
    print(prefix + printable(message).replace("\n", "\n" + " " * len(prefix)), file=sys.stderr)


def show(text: str) -> None:
    print(printable(text))


def show_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def columns(rows: Iterable[Sequence[object]], indent: str = "") -> str:
    """Rows of cells, aligned."""
    cells = [[str(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)
