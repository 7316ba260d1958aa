"""The even background under a volume: only with it in the model does non-negativity bite."""

from dataclasses import replace

import numpy as np

from .. import journal
from ..model import Frames, Observation, Psfs, stage
from ..model.channels import split_channels
from ..operators.boxes import Box, spread_boxes
from ..volumes.rough_fit import RoughFit

_PLANES, _SIDE = 48, 128
_MOST_MISFIT = 0.2  # the true PSF leaves under 0.1, and one that does harm mostly over 0.2


@stage("find-background", volumes=True)
def find_background(frames: Frames, psf: Psfs) -> Frames:
    """Find the level that a stack has where it holds no specimen, beneath the haze.

    Its darkest part is restored roughly for that. Under a specimen that is darker than its ground,
    the level is that of no light. A level that was set in `load` stays. If the rough result,
    blurred again, is far from the stack, a warning says that the PSF does not fit.
    """
    depth, levels = frames.inputs.planes, frames.recording.background.copy()
    if depth == 1:
        return frames
    first = max(depth - _PLANES, 0) // 2
    planes, numbers = slice(first, min(first + _PLANES, depth)), frames.usable
    boxes = list(spread_boxes(frames.shape, _SIDE, 3))
    glimpses = [frames.read(0, *box) for box in boxes]
    kernels = psf.sel(frame=numbers).values[0]

    def grids_in(box: Box, c: int) -> RoughFit:
        window = split_channels(frames.window(*box, numbers, planes))[c]
        observation = replace(Observation.of(window, is_poisson=True), origin=(0, 0, 0))
        return RoughFit(observation, kernels[:, [c % kernels.shape[1]]])

    misfits = []
    for c in range(frames.shape[0]):
        light = np.array(
            [v[c][seen].mean() if seen.mean() > 0.5 else np.nan for v, seen in glimpses]
        )
        darkest = np.nan_to_num(light, nan=np.inf).argmin()
        brightest = (light := np.nan_to_num(light, nan=-np.inf)).argmax()
        grids = grids_in(boxes[darkest], c)
        if np.isnan(levels[0, c]):
            working = np.full((frames.shape[0], 1, 1), grids.background(light[brightest]))
            levels[0, c] = frames.recording.to_samples(working, np.dtype(float))[c].item()
        misfit = grids.misfit()
        if misfit is None and brightest != darkest:
            misfit = grids_in(boxes[brightest], c).misfit()
        misfits.append(misfit or 0)
    journal.choose("background", levels[0].round(3).tolist())
    _warn_of(misfits)
    return frames.recorded(background=levels)


def _warn_of(misfits: list[float]) -> None:
    for c, misfit in enumerate(misfits):
        if misfit > _MOST_MISFIT:
            what = f"channel {c + 1} of the stack" if len(misfits) > 1 else "the stack"
            journal.warn(
                f"The PSF does not fit {what}: {misfit:.0%} of its contrast is left unexplained, "
                "so the result may be worse than the input. The PSF is probably too wide: check "
                "its voxel size, its wavelength and the kind of microscope."
            )
