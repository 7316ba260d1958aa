"""Aligning every frame with the first."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from .. import journal
from ..model import Array, Frames, Parameters, Psfs, stage
from ..model.ports import focal_planes
from ..model.psfs import kernels_at
from ..model.sampling import overview
from ..operators.boxes import Box, box_around, centre_of, spread_boxes
from ..operators.fourier import transfer
from ..operators.warp import corners, project, translation, warp
from .exposure import exposed, match_exposure
from .matching import cross_spectra, displacements, relative_displacements
from .motion import simplest_motion

_OVERVIEW_SIDE = 256
_OVERVIEW_REACH = 4096  # of a huge scan, only this much is binned
_ANGLES = (0, -3, 3, -6, 6, -10, 10, -15, 15)
_CLEAR_PEAK = 0.6
_LEAST_LIKENESS = 0.75


class Register(Parameters):
    blocks: int = Field(6, ge=1, le=32, description="Blocks to match along each side.")
    model: Literal["none", "translation", "rigid", "affine", "homography"] = Field(
        "homography", description="The freest transform; a simpler one is kept if it fits as well."
    )
    match_gain: bool = Field(True, description="Match each frame's exposure to the first's.")


@stage("register", volumes=True)
def register(frames: Frames, settings: Register, psf: Psfs | None = None) -> Frames:
    """Align the frames by block-wise phase correlation and a robust fit, and match their gains.

    A frame that shows something else, or repeats another, is left out by name. If the PSFs are
    known, each frame is placed where its PSF's origin says, to a fraction of a pixel. Volumes are
    aligned across the axis only, by their middle planes.
    """
    if len(frames.usable) == 1:
        return frames
    transform, usable = frames.transforms.copy(), frames.usable.tolist()
    region = _busiest_region(frames)
    factor = -(-max(span.stop - span.start for span in region) // _OVERVIEW_SIDE)
    factor = min(factor, max(1, min(frames.shape[1:]) // 32))
    seen = {0: overview(frames, 0, region, factor)}
    for frame in frames.usable[1:]:
        view = overview(frames, frame, region, factor)
        twin = next((other for other in seen if np.array_equal(seen[other][0], view[0])), None)
        if twin is not None:
            _leave_out(frames, usable, frame, f"repeats {frames.inputs.sources[twin].name}")
            continue
        seen[frame] = view
        if settings.model != "none":
            enlarge = translation(*(s.start + (factor - 1) / 2 for s in region)) @ np.diag(
                [factor, factor, 1]
            )
            rough = enlarge @ _align_overviews(seen[0], view, settings) @ np.linalg.inv(enlarge)
            transform[frame] = _refine(frames, frame, rough, settings)
            if psf is not None:
                transform[frame] = _placed(frames, frame, transform[frame], focal_planes(psf))
        exposure = match_exposure(frames, frame, transform[frame])
        if exposure.likeness < _LEAST_LIKENESS:
            blank = "" if np.ptp(seen[0][0]) else ", which is blank (put another frame first)"
            reason = f"could not be matched with the first frame{blank}"
            _leave_out(frames, usable, frame, reason)
        elif settings.match_gain:
            frames = exposed(frames, frame, exposure)
    return replace(frames, transforms=transform, usable=np.array(usable))


def _leave_out(frames: Frames, usable: list[int], frame: int, reason: str) -> None:
    journal.warn(f"{frames.inputs.sources[frame].name} {reason}, and is left out.")
    usable.remove(frame)


def _busiest_region(frames: Frames) -> Box:
    centre = (np.array(frames.shape[1:]) - 1) / 2
    if max(frames.shape[1:]) > 2 * _OVERVIEW_REACH:
        boxes = spread_boxes(frames.shape, 256, 7)
        contrast = np.array([frames.read(0, *box)[0].std() for box in boxes])
        busy = np.array([centre_of(box) for box in boxes])[contrast >= contrast.max() / 2]
        centre = busy[np.linalg.norm(busy - centre, axis=1).argmin()]
    return box_around(centre, _OVERVIEW_REACH, frames.shape)


def _align_overviews(
    reference: tuple[Array, Array], view: tuple[Array, Array], settings: Register
) -> Array:
    """A first transform: the turn and shift that correlate best, then a fit to blocks."""
    shape = reference[0].shape
    middle = translation(*(np.array(shape) - 1) / 2)
    best, transform = -1.0, np.eye(3)
    for angle in np.radians(_ANGLES[: 1 if settings.model == "translation" else None]):
        turn = np.array(
            [[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
        )
        turn = middle @ turn @ np.linalg.inv(middle)
        turned, covered = warp(view[0][None], view[1], turn, shape)
        cross = cross_spectra(reference[0][None], turned, covered & reference[1])
        (shift,), (height,) = displacements(cross, shape)
        if height > 1.1 * best:
            best, transform = height, turn @ translation(*shift.round())
        if angle == 0 and height > _CLEAR_PEAK:
            break
    boxes = spread_boxes(shape, max(min(shape) // 2, 32), settings.blocks, overlap=0.7)
    for _ in range(2):
        moved, covered = warp(view[0][None], view[1], transform, shape)
        blocks = [(reference[0][b], moved[0][b], covered[b] & reference[1][b]) for b in boxes]
        points, cross = _spectra(boxes, blocks)
        if not len(points):
            break
        shifts, _ = displacements(cross, blocks[0][0].shape, band=0.05)
        targets = project(transform, points + shifts)
        model = "affine" if settings.model == "homography" else settings.model
        transform = simplest_motion(points, targets, model, tolerance=0.5).transform
    return transform


def _refine(frames: Frames, frame: int, transform: Array, settings: Register) -> Array:
    """Fit the transform to blocks at full resolution."""
    side = int(np.clip(min(frames.shape[1:]) // 3 // 32 * 32, 96, 256))
    boxes = spread_boxes(frames.shape, side, settings.blocks, overlap=0.6)
    references = [frames.read(0, *box) for box in boxes]
    extremes = corners(slice(0, frames.shape[1]), slice(0, frames.shape[2]))
    transform = _snapped(transform, extremes)
    for _ in range(3):
        moved = [frames.read(frame, *box, transform) for box in boxes]
        blocks = [
            (a.mean(0), b.mean(0), p & q) for (a, p), (b, q) in zip(references, moved, strict=True)
        ]
        points, cross = _spectra(boxes, blocks)
        if len(points) < 3:
            break
        shape = blocks[0][0].shape
        common = np.median(displacements(cross, shape, band=0.02)[0], axis=0)
        targets = project(transform, points + common + relative_displacements(cross, shape))
        old = transform
        transform = simplest_motion(points, targets, settings.model, tolerance=0.3).transform
        transform = _snapped(transform, extremes)
        if np.ptp(project(transform, extremes) - project(old, extremes), axis=0).max() < 1:
            break
    return transform


def _placed(frames: Frames, frame: int, transform: Array, psf: Psfs) -> Array:
    """Add the shift that remains once each frame is blurred by the other's PSF."""
    boxes = spread_boxes(frames.shape, max(256, 2 * psf.sizes["dy"]), 2, overlap=0.6)
    pairs = [(frames.read(0, *box), frames.read(frame, *box, transform)) for box in boxes]
    blocks = [(a.mean(0), b.mean(0), p & q) for (a, p), (b, q) in pairs]
    points, cross = _spectra(boxes, blocks)
    shape = blocks[0][0].shape
    if not len(points) or psf.sizes["dy"] > min(shape):
        return transform
    for spectrum, point in zip(cross, points, strict=True):
        first, this = transfer(kernels_at(psf, *point)[[0, frame]].mean(1), shape)
        spectrum *= np.exp(1j * np.angle(first * this.conj()))
    (shift,), _ = displacements(cross.sum(0, keepdims=True), shape, band=0.1)
    return transform @ translation(
        *(shift.round() if np.abs(shift - shift.round()).max() < 0.1 else shift)
    )


def _spectra(boxes: list[Box], blocks: list[tuple[Array, Array, Array]]) -> tuple[Array, Array]:
    """The centres and cross spectra of the blocks that both frames cover and that are not blank."""
    reference, moving, known = map(np.stack, zip(*blocks, strict=True))
    contrast = reference.std((1, 2)) * (known.mean((1, 2)) > 0.6)
    good = contrast > 0.15 * np.quantile(contrast, 0.8)
    points = np.array([centre_of(box) for box in boxes])
    return points[good], cross_spectra(reference, moving, known)[good]


def _snapped(transform: Array, extremes: Array) -> Array:
    """Whole pixels for a mere shift: the PSF takes the rest, and nothing is resampled."""
    moves = project(transform, extremes) - extremes
    return translation(*moves.mean(0).round()) if np.ptp(moves, axis=0).max() < 0.3 else transform
