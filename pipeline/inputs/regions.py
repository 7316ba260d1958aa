"""`--region`: the rows and columns of a result that is only a crop."""

import re
from typing import Any

from ...stages.errors import InputError
from .frames import FrameSet

Bounds = tuple[tuple[int, int | None], ...]
"""The start and the stop along y and along x."""


def parse_region(given: Any) -> Bounds | None:
    if given is None:
        return None
    text = given
    if isinstance(given, tuple | list) and all(isinstance(s, slice) and not s.step for s in given):
        text = ",".join(f"{s.start or 0}:{'' if s.stop is None else s.stop}" for s in given)
    span = r"\s*(\d{0,9})\s*:\s*(\d{0,9})\s*"
    if not (found := re.fullmatch(f"{span},{span}", str(text))):
        raise InputError(f'--region takes rows and columns as in 0:1000,500:1500, not "{given}".')
    return tuple((int(found[k] or 0), int(found[k + 1]) if found[k + 1] else None) for k in (1, 3))


def box_of(bounds: Bounds, frames: FrameSet) -> tuple[slice, slice]:
    """As in a slice, a stop may lie beyond the picture."""
    rows, columns = (
        slice(start, length if stop is None else min(stop, length))
        for (start, stop), length in zip(bounds, frames.shape[1:], strict=True)
    )
    if rows.start >= rows.stop or columns.start >= columns.stop:
        raise InputError(
            f"--region holds no pixel of {frames.first.name}, which has {frames.shape[1]:,} rows "
            f"and {frames.shape[2]:,} columns. The rows come first."
        )
    return rows, columns
