"""A list that a spreadsheet saved in a Windows code page, which nothing in the file names."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...stages import journal
from ...stages.errors import InputError
from ..storage import AnyPath

_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950)

Jobs = list[dict[str, Any]]


def code_page_of(
    content: bytes, name: AnyPath, parse: Callable[[str], Jobs], exists: Callable[[str], bool]
) -> str:
    """The one under which most of the list's paths exist, unless an equal one gives other jobs."""
    readings: dict[str, Jobs] = {}
    for page in (f"cp{number}" for number in _CODE_PAGES):
        with suppress(UnicodeDecodeError, InputError), journal.recording():
            readings[page] = parse(content.decode(page))
    counts = {page: sum(map(exists, _foreign_paths(jobs))) for page, jobs in readings.items()}
    best = [page for page, count in counts.items() if count == max(counts.values())]
    if not best or any(readings[page] != readings[best[0]] for page in best):
        raise InputError(
            f"{name}: is not UTF-8 text, and its paths do not tell which code page it is in. "
            'Save it as "CSV UTF-8".'
        )
    journal.notice(f"{name} is not UTF-8; it is read in the Windows code page {best[0][2:]}.")
    return best[0]


def _foreign_paths(jobs: Jobs) -> set[str]:
    cells = (job.get(key) for job in jobs for key in ("frames", "psf", "mask", "graph"))
    texts = (text for cell in cells for text in (cell if isinstance(cell, list) else [cell]))
    return {text for text in texts if isinstance(text, str) and not text.isascii()}
