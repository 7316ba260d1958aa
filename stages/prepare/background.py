"""The even background under a volume: only with it in the model does non-negativity bite."""

from dataclasses import replace

import numpy as np

from .. import journal
from ..model import Frames, Observation, stage
from ..model.channels import split_channels
from ..model.psf_estimate import PsfEstimate
from ..operators.boxes import spread_boxes
from ..operators.voxels import middle_planes
from ..volumes.rough_fit import RoughFit

_PLANES, _SIDE = 48, 128


@stage("find-background", volumes=True)
def find_background(frames: Frames, psf: PsfEstimate) -> Frames:
    """Find the level that a stack has where it holds no specimen, beneath the haze.

    Its darkest part is restored roughly for that. Under a specimen that is darker than its ground,
    the level is that of no light. A level that was set in `load` stays.
    """
    recording, channels = frames.recording, frames.shape[0]
    if frames.inputs.planes == 1:
        return frames
    levels, planes = recording.background.copy(), middle_planes(frames.inputs.planes, _PLANES)
    boxes = spread_boxes(frames.shape, _SIDE, 3)
    previews = [frames.read(0, *box) for box in boxes]
    kernels = psf.psfs.sel(frame=frames.usable).values[0]
    for c in np.flatnonzero(np.isnan(levels[0])):
        means = [
            value[c][valid].mean() if valid.mean() > 0.5 else np.nan for value, valid in previews
        ]
        rows, columns = boxes[int(np.nan_to_num(means, nan=np.inf).argmin())]
        window = split_channels(frames.window(rows, columns, planes=planes))[c]
        observation = replace(Observation.of(window, is_poisson=True), origin=(0, 0, 0))
        fit = RoughFit(observation, kernels[:, [c % kernels.shape[1]]])
        level = fit.background(brightest=np.nan_to_num(means, nan=-np.inf).max())
        samples = recording.to_samples(np.full((channels, 1, 1), level), np.dtype(float))
        levels[0, c] = samples[c].item()
    journal.choose("background", levels[0].round(3).tolist())
    # The final pass reads from the recording how far to trust the PSF.
    strength, origin = (np.full(levels.shape, each) for each in (psf.strength, psf.origin))
    return frames.recorded(background=levels, strength=strength, psf_origin=origin)
