"""All of a store but its picture: the PSFs, the estimates, and the arrays' metadata.

Their chunks have no CRC of their own, so the store's state lists a checksum for each file.
"""

import json
from collections.abc import Mapping
from typing import Any

import google_crc32c
import xarray as xr
from zarr.storage import MemoryStore

from ....graphs.estimation import Estimates
from ....stages.released import to_stored
from ...formats.base.labelled import labelled_as_input
from ...formats.base.libraries import quietly
from ...inputs.setup import Setup
from ...storage import AnyPath
from ..dataset import psf_by_channel, result_psf

ROOT = "zarr.json"
GROUP = {"attributes": {}, "zarr_format": 3, "node_type": "group"}
MISSING, DAMAGED = "missing", "damaged"


def estimates_as_files(setup: Setup, estimates: Estimates, is_flat: bool) -> dict[str, bytes]:
    """The files of the PSFs and the calibration, by name."""
    if is_flat:
        psf = psf_by_channel(estimates.psf, setup.sizes["c"], setup.frames.metadata.alpha)
    else:  # there may be one for all channels, or one for each plane and time point too
        psf = result_psf(estimates, setup).rename(c="kernel")
    groups: dict[str | None, xr.Dataset] = {
        None: labelled_as_input(psf.to_dataset(name="psf"), setup.frames.metadata, setup.sizes),
        "estimates/calibration": to_stored(estimates.frames),
        "estimates/psf": estimates.psf.to_dataset(name="psf"),
    }
    return as_files(groups)


def as_files(groups: Mapping[str | None, xr.Dataset]) -> dict[str, bytes]:
    """Encode datasets in memory, because Zarr would write to a disk with hard links."""
    files: dict[str, Any] = {}
    options: dict[str, Any] = {"mode": "a", "consolidated": False, "zarr_format": 3}
    for group, dataset in groups.items():
        with quietly():  # Zarr warns about labels that are text
            dataset.to_zarr(MemoryStore(files), group=group, **options)
    return {name: buffer.to_bytes() for name, buffer in files.items() if name != ROOT}


def checksums(files: Mapping[str, bytes]) -> dict[str, int | None]:
    return {name: _checksum(name, data) for name, data in files.items()}


def faults_among(root: AnyPath, expected: Mapping[str, int | None]) -> dict[str, str]:
    """The files below `root` that are missing, or lack their `expected` checksums."""
    faults = {}
    for name, checksum in expected.items():
        try:
            if _checksum(name, (root / name).read_bytes()) != checksum:
                faults[name] = DAMAGED
        except (FileNotFoundError, NotADirectoryError):
            faults[name] = MISSING
    return faults


def _checksum(name: str, data: bytes) -> int | None:
    """A file's CRC. Of metadata only the structure counts, since users may add attributes."""
    if name.endswith(ROOT):
        try:
            document = dict(json.loads(data))
            keys = "node_type", "shape", "data_type", "chunk_grid", "codecs", "dimension_names"
            data = json.dumps([document.get(key) for key in keys], sort_keys=True).encode()
        except (ValueError, TypeError):
            return None
    return int(google_crc32c.value(data))
