"""The even background under a volume: only with it in the model does non-negativity bite."""

import numpy as np

from .. import journal
from ..data_terms.counted import Counted
from ..model import Frames, Psfs, stage
from ..model.channels import split_channels
from ..operators.boxes import spread_boxes
from ..volumes.two_grids import TwoGrids

_PLANES, _SIDE = 48, 128


@stage("find-background", volumes=True)
def find_background(frames: Frames, psf: Psfs) -> Frames:
    """Find the level that a stack has where it holds no specimen, beneath the haze.

    Its darkest part is restored roughly for that. A level that was set in `load` stays.
    """
    volumes, levels = frames.inputs.volumes, frames.recording.background.copy()
    if volumes is None:
        return frames
    first = max(volumes.planes - _PLANES, 0) // 2
    planes, numbers = slice(first, min(first + _PLANES, volumes.planes)), frames.usable
    boxes = list(spread_boxes(frames.shape, _SIDE, 3))
    glimpses = [frames.read(0, *box) for box in boxes]
    kernels = psf.sel(frame=numbers).values[0]
    for c in np.flatnonzero(np.isnan(levels[0])):
        light = [value[c][seen].mean() if seen.mean() > 0.5 else np.inf for value, seen in glimpses]
        window = frames.window(*boxes[int(np.argmin(light))], numbers, planes)
        counted = Counted(split_channels(window)[c].isel(c=0))
        level = TwoGrids(counted, kernels[:, [c % kernels.shape[1]]], (0, 0, 0), 1).background()
        working = np.full((frames.shape[0], 1, 1), level)
        levels[0, c] = frames.recording.to_samples(working, np.dtype(float))[c].item()
    journal.choose("background", levels[0].round(3).tolist())
    return frames.recorded(background=levels)
