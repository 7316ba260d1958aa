"""What a batch remembers of each result, so that a second run does only what is needed."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..inputs.setup import Setup

FOLDER = ".unsmear"


@dataclass(frozen=True)
class Receipt:
    """The note that the batch began to write `out`, and with what it finished it."""

    out: Path

    @property
    def _file(self) -> Path:
        return self.out.parent / FOLDER / f"{self.out.name}.json"

    def read(self) -> dict[str, Any] | None:
        try:
            return dict(json.loads(self._file.read_bytes()))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            return {}

    def open(self) -> None:
        """Withdraw any earlier success, because the result is about to be replaced."""
        self._file.write_text("{}")

    def close(self, setup: Setup, warnings: list[str]) -> None:
        # One that is cut short reads as a job that was begun.
        note = {"recipe": setup.recipe, "tile": setup.job.tile, "warnings": warnings}
        self._file.write_text(json.dumps(note))

    def withdraw(self) -> None:
        self._file.unlink(missing_ok=True)


def is_current(note: dict[str, Any], setup: Setup) -> bool:
    """Whether a receipt tells of a finished run of this very job."""
    finished = "recipe" in note and note["tile"] == setup.job.tile
    return finished and not setup.change_from(note["recipe"])
