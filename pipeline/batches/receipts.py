"""What a batch remembers of each result, so that a second run does only what is needed."""

import json
from dataclasses import dataclass
from typing import Any

from ..formats.zarr.state import read_state
from ..inputs.setup import Setup
from ..storage import AnyPath, put

FOLDER = ".unsmear"


@dataclass(frozen=True)
class Receipt:
    """The note that the batch began to write `out`, and with what it finished it."""

    out: AnyPath

    @property
    def _file(self) -> AnyPath:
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
        put(self._file, b"{}")

    def close(self, setup: Setup, warnings: list[str]) -> None:
        note = {"recipe": setup.recipe, "tile": setup.job.tile, "warnings": warnings}
        put(self._file, json.dumps(note).encode())

    def withdraw(self) -> None:
        self._file.unlink(missing_ok=True)


def is_current(note: dict[str, Any], setup: Setup) -> bool:
    """Whether a receipt tells of a finished run of this very job."""
    finished = "recipe" in note and note["tile"] == setup.job.tile
    if setup.job.out and setup.job.to_store:  # a repair may have been cut short
        finished = finished and bool((read_state(setup.job.out) or {}).get("complete"))
    return finished and not setup.change_from(note["recipe"])
