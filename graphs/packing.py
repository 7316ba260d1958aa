"""Estimates as bytes, to be sent or kept. They hold no pixels, and reading them runs no code."""

import io
import json
from typing import Any, Protocol

import numpy as np
import xarray as xr

from ..stages.model import Frames, Inputs
from .estimation import Estimates
from .tasks import Ledger


class Shelf(Protocol):
    """Where packed estimates outlast a run."""

    def get(self, name: str) -> bytes | None: ...

    def put(self, name: str, packed: bytes) -> None: ...


def pack(estimates: Estimates) -> bytes:
    arrays: dict[str, Any] = {}

    def aside(array: Any) -> dict[str, str]:
        name = str(len(arrays))
        arrays[name] = array
        return {"array": name}

    outline = {
        "calibration": estimates.frames.calibration().to_dict("array"),
        "psf": estimates.psf.to_dict("array"),
        "ledgers": {name: ledger.as_json() for name, ledger in estimates.ledgers.items()},
    }
    text, stream = json.dumps(outline, default=aside), io.BytesIO()
    np.savez(stream, outline=np.frombuffer(text.encode(), np.uint8), **arrays)
    return stream.getvalue()


def unpack(packed: bytes, inputs: Inputs) -> Estimates:
    with np.load(io.BytesIO(packed)) as arrays:
        outline = json.loads(
            arrays["outline"].tobytes(),
            object_hook=lambda found: (
                arrays[found["array"]][()] if set(found) == {"array"} else found
            ),
        )
    return Estimates(
        Frames.calibrated(inputs, xr.Dataset.from_dict(outline["calibration"])),
        xr.DataArray.from_dict(outline["psf"]),
        {name: Ledger(**ledger) for name, ledger in outline["ledgers"].items()},
    )
