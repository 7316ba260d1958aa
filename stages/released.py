"""What graphs and stores of version 1.0 need beyond other names, which `graphs.aliases` has.

In that version the model error rode on the PSFs, as a coordinate `noise` that included it.
"""

import numpy as np
import xarray as xr

from .model import Frames, Inputs, Patches, Psfs, stage
from .model.psf_estimate import PsfEstimate
from .model.recording import Recording
from .select.estimates import without_outliers
from .select.model_error import ModelError, estimated_error


@stage("weigh-frames")
def weigh_frames(
    patches: Patches, psf: PsfEstimate, settings: ModelError, grid: Patches | None = None
) -> Psfs:
    """Do the work of `model-error` and `select-frames` in one table."""
    used = patches.sel(frame=psf.psfs["frame"].values)
    total = np.hypot(used["noise"].values, estimated_error(used, psf, grid, settings.model_error))
    psfs = psf.psfs.assign_coords(noise=("frame", total))
    return without_outliers(psfs, total, patches["frame"].values, patches.attrs["names"])


def error_into_recording(frames: Frames, psf: Psfs) -> tuple[Frames, Psfs]:
    if "noise" not in psf.coords:
        return frames, psf
    used, errors = psf["frame"].values, frames.recording.model_error.copy()
    excess = psf["noise"].values ** 2 - frames.recording.noise[used].mean(1) ** 2
    errors[used] = np.sqrt(np.where(excess > 1e-12, excess, 0))
    return frames.recorded(model_error=errors), psf.drop_vars("noise")


def to_stored(frames: Frames) -> xr.Dataset:
    """The calibration, with the variables of version 1.0 beside today's."""
    now = frames.calibration()
    noise = "frame", frames.recording.noise.mean(1)
    return now.assign(
        gain=now["scale"], offset=now["black"], clip=now["saturation"].min("c"), noise=noise
    )


def from_stored(inputs: Inputs, stored: xr.Dataset) -> Frames:
    """The frames of a calibration that any version stored."""
    if "sigma" in stored:
        return Frames.calibrated(inputs, stored)
    old = {str(name): variable.values for name, variable in stored.items()}
    linear = Recording.linear(old["unit"], old["clip"], stored.sizes["c"])
    sigma = old["noise"][:, None] / old["gain"]
    return Frames(inputs, linear, old["transform"], np.flatnonzero(old["usable"])).recorded(
        gamma=old["gamma"],
        scale=old["gain"],
        black=old["offset"],
        sigma=sigma,
        variance=sigma[..., None] ** 2,
    )
