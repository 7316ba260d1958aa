"""Estimates that are kept for a later run of the same job, in the user's cache folder."""

import hashlib
import json
import os
import shutil
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ..inputs.setup import Setup
from ..storage import replacing
from ..version import __version__


@dataclass(frozen=True)
class Cache:
    """It only saves time, so a folder that cannot be read or written is no fault."""

    folder: Path

    @classmethod
    def of(cls, setup: Setup) -> Self:
        recipe = {
            key: value for key, value in setup.recipe.items() if key not in ("dtype", "region")
        }
        digest = hashlib.sha256(json.dumps([__version__, setup.folded, recipe]).encode())
        root = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache"))  # noqa: PTH111
        return cls(root / "unsmear" / "estimates" / digest.hexdigest()[:32])

    def get(self, name: str) -> bytes | None:
        file = self.folder / f"{name}.npz"
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
            return None if archive.testzip() else file.read_bytes()
        return None

    def put(self, name: str, packed: bytes) -> None:
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            with replacing(self.folder / f"{name}.npz") as draft:
                draft.write_bytes(packed)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
