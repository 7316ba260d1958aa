"""Measuring artefacts on a few patches, to warn of a bad result before any of it is written.

A result that is assembled in memory shows them itself. For any other, the patches are tried first.
"""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from ..stages import journal
from ..stages.model import Frames, Image, Psfs, Window
from ..stages.operators.boxes import Box, centre_of, grown, overlap, relative, spread_boxes
from ..stages.operators.kernels import extent, is_point
from ..stages.scores.artefacts import Artefacts, artefacts
from .final_pass import FinalPass
from .tasks import logged

_SIDE, _CANDIDATES_PER_AXIS, _MAX_PATCHES = 160, 3, 3
_MIN_KNOWN = 1000  # pixels
# Restorations with a right or a well estimated PSF stay below these.
LIMITS = Artefacts(noise_gain=4.5, overshoot=0.9, out_of_range=0.06)
_FAULTS = {
    "noise_gain": "the noise in flat areas grows {:.0f} times",
    "overshoot": "edges overshoot by {:.0%} of the picture's contrast",
    "out_of_range": "{:.0%} of the values lie far outside the range",
}


def can_check(final: FinalPass) -> bool:
    """Whether it is the default pass, for which the limits hold, and removes a blur in 2-D."""
    default = final.node.stage.name == "deconvolve" and not final.copies
    return default and "dz" not in final.psf.dims and not is_point(final.psf.values).all()


def check_result(final: FinalPass) -> journal.Journal:
    """Restore the patches alone, and give the `verdict` on them."""
    frames, psf = final.at(slice(0, 1) if "t" in final.tiling.axes else None)
    with logged(final.node, " on a trial patch"):
        return verdict([_trial(final, frames, psf, box) for box in _busiest(frames)])


def inspecting(final: FinalPass, trials: list[list[float]]) -> FinalPass:
    """The pass, adding to `trials` what its own tiles show on the patches. It must run here."""
    boxes, size = _busiest(final.frames), extent(final.psf.values, lost=0.01)

    def inspect(tile: Box, window: Window, image: Image) -> None:
        rows, columns = (
            slice(at[0], at[-1] + 1) for at in (window["y"].values, window["x"].values)
        )
        for box in boxes:
            middle = zip(tile, centre_of(box), strict=True)
            part = overlap(box, (rows, columns))
            if part and all(span.start <= at < span.stop for span, at in middle):
                trials.append(_worst(window, image, relative(part, (rows, columns)), size))

    return replace(final, inspect=inspect)


def verdict(trials: list[list[float]]) -> journal.Journal:
    """The artefacts of the worst channel as choices, and a warning if any exceeds its limit."""
    trials = list(filter(None, trials))
    with journal.collecting() as entries:
        faults = []
        # One patch may mislead, as one that is all lettering does.
        typical = np.median(trials, 0).tolist() if trials else []
        for name, value, limit in zip(Artefacts._fields, typical, LIMITS, strict=False):
            journal.choose(name, round(value, 3))
            faults += [_FAULTS[name].format(value)] * (value > limit)
        if faults:
            journal.warn(
                f"the result may look worse than the input: {', and '.join(faults)}. The PSF may "
                "not fit, or the picture was processed before. Try --strength 0.5."
            )
    return entries


def _busiest(frames: Frames) -> list[Box]:
    """The boxes of most contrast among some that are spread over the part to be restored."""
    within = frames.inputs.within
    rows, columns = within.box if within else (slice(0, side) for side in frames.shape[1:])
    shape = rows.stop - rows.start, columns.stop - columns.start
    boxes = [
        (
            slice(y.start + rows.start, y.stop + rows.start),
            slice(x.start + columns.start, x.stop + columns.start),
        )
        for y, x in spread_boxes(shape, _SIDE, _CANDIDATES_PER_AXIS)
    ]
    boxes.sort(key=lambda box: -frames.read(frames.usable[0], *box)[0].std())
    return boxes[: 1 if len(boxes) < 2 * _MAX_PATCHES else _MAX_PATCHES]


def _trial(final: FinalPass, frames: Frames, psf: Psfs, box: Box) -> list[float]:
    inputs, size = frames.inputs, extent(psf.values, lost=0.01)
    outer = grown(box, size // 2, frames.shape)
    outer = (inputs.within and overlap(outer, inputs.within.box)) or outer
    window = frames.window(*outer, psf["frame"].values)
    image = final.node.stage.run({"frames": window, "psf": psf}, final.node.settings, inputs)
    return _worst(window, image, relative(box, outer), size, inputs.copied)


def _worst(
    window: Window, image: Image, inner: Box, size: int, copied: Container[int] = ()
) -> list[float]:
    """Each artefact's largest value among the channels; none if too few pixels are known."""
    found = []
    for c, restored in enumerate(image.values):
        frame, known = (window[name].values[0, c][inner] for name in ("value", "valid"))
        if known.sum() < _MIN_KNOWN or c in copied:
            continue
        # Floats have no limits, unless their lowest sample shows that they count from zero.
        black = float(window["zero"][c])
        limits = black if frame.min() >= black else -np.inf, float(window["ceiling"][0, c])
        own = artefacts(frame, restored[inner], known, size | 1, limits)
        # Points of light grow far beyond their blurred images, and take back their haze.
        found.append(Artefacts(own.noise_gain, 0, 0) if window["counts"][c] else own)
    return list(np.max(found, 0)) if found else []
