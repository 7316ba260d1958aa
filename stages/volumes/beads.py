"""Measuring a PSF on a z-stack of beads. The stack is read plane by plane, then bead by bead."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..errors import InputError
from ..model import Array, Source
from ..operators.voxels import half_widths
from .pedestal import above_noise

_MAX_BEADS, _MAX_RADIUS = 200, 80
_MIN_BRIGHTNESS = 0.15  # of a bright bead; rings and dust stay below it
_MIN_DISTANCE, _MIN_RADIUS = 4, 8  # between beads, and of the PSF; in a bead's FWHM
_CLUMP_WIDTH, _CLUMP_BRIGHTNESS = 1.2, 1.6  # times the median bead's
_MIN_WIDTH = 1.3  # in voxels; that of a lone hot pixel is 1.2


@dataclass(frozen=True)
class Distilled:
    psf: Array
    used: int
    dropped: dict[str, int]
    """How many beads were left out, for each reason."""


@dataclass(frozen=True)
class _Bead:
    centre: Array
    peak: float
    widths: Array


def distil(planes: Sequence[Source], saturation: float) -> Distilled:
    """The mean of the single, whole beads, aligned. Each of `planes` has one channel."""
    stack = _BeadStack(planes)
    spots, radius = stack.spots()
    tree, dropped, beads = _kd_tree(spots), Counter[str](), []
    for spot in spots[: 3 * _MAX_BEADS]:
        found = _measured_bead(stack, spot, radius, saturation)
        if isinstance(found, str):
            dropped[found] += 1
        elif len(tree.query_ball_point(spot, _MIN_DISTANCE * found.widths[1:].min())) > 1:
            dropped["in clumps"] += 1
        else:
            beads.append(found)
    if not beads:
        reasons = ", ".join(f"{count} {reason}" for reason, count in dropped.items())
        raise InputError(f"{planes[0].name} shows no bead that can be used: {reasons}.")
    widths, peak = (np.median([getattr(b, key) for b in beads], 0) for key in ("widths", "peak"))
    single = [
        b
        for b in beads
        if (b.widths <= _CLUMP_WIDTH * widths).all() and b.peak <= _CLUMP_BRIGHTNESS * peak
    ]
    single = single or beads
    dropped["in clumps"] += len(beads) - len(single)
    used = single[:_MAX_BEADS]
    return Distilled(_average(stack, used, tree, widths), len(used), dict(+dropped))


class _BeadStack:
    def __init__(self, planes: Sequence[Source]) -> None:
        self._planes, self.shape = planes, (len(planes), *planes[0].shape[1:])
        self._brightest = np.full(self.shape[1:], -np.inf, np.float32)
        levels = []
        for plane in planes:
            pixels = np.nan_to_num(
                plane.read(*(slice(0, n) for n in self.shape[1:]))[0].astype("f4")
            )
            np.maximum(self._brightest, ndimage.gaussian_filter(pixels, 1), out=self._brightest)
            levels.append(_background_and_noise(pixels))
        # The beads' haze fills the planes that are far from their focus.
        self.level, self.noise = min(levels)

    def spots(self) -> tuple[Array, int]:
        """The bright spots' rows and columns, brightest first, and the radius of a bead's core."""
        light = self._brightest - np.median(self._brightest)
        clear = light > max(3 * self.noise, 1e-6 * light.max())
        places = np.argwhere(clear & (light == ndimage.maximum_filter(light, 5)))
        if not len(places):
            raise InputError(f"{self._planes[0].name} shows no bead above its noise.")
        places = places[np.argsort(-light[*places.T], kind="stable")]
        places = places[
            light[*places.T] > _MIN_BRIGHTNESS * light[*places[min(len(places) // 10, 5)]]
        ]
        cuts = (light[max(y - 24, 0) : y + 25, max(x - 24, 0) : x + 25] for y, x in places[:25])
        width = np.median([half_widths(cut).max() for cut in cuts])
        # A clipped or noisy top has several maxima.
        twins = _kd_tree(places).query_pairs(width / 2, output_type="ndarray")
        return np.delete(places, twins[:, 1], 0), int(1.5 * width) + 1

    def column(self, spot: Array, radius: int) -> Array:
        """All planes of a square around a pixel; NaN outside the picture."""
        low, high = np.maximum(spot - radius, 0), np.minimum(spot + radius + 1, self.shape[1:])
        box = tuple(map(slice, low.tolist(), high.tolist()))
        voxels = np.concatenate([plane.read(*box) for plane in self._planes]).astype(np.float32)
        margins = zip(low - spot + radius, spot + radius + 1 - high, strict=True)
        return np.pad(voxels, [(0, 0), *margins], constant_values=np.nan)


def _kd_tree(places: Array) -> Any:
    from scipy.spatial import KDTree

    return KDTree(places)


def _background_and_noise(pixels: Array) -> tuple[float, float]:
    """The mean and the standard deviation of a plane, with its bright pixels clipped away."""
    values = pixels.ravel()[:: pixels.size // 2**18 + 1]
    for _ in range(6):
        values = values[
            values <= values.mean() + 3.5 * max(values.std(), 0.3 * (values % 1 == 0).all())
        ]
    return float(values.mean()), float(values.std())


def _measured_bead(stack: _BeadStack, spot: Array, radius: int, saturation: float) -> _Bead | str:
    """The bead at a spot, or the reason why it cannot be used."""
    core = stack.column(spot, radius)
    if np.isnan(core).any():
        return "cut off"
    if (core >= saturation).any():
        return "saturated"
    light = core - stack.level
    widths, smooth = half_widths(light), ndimage.gaussian_filter(light, 0.7)
    middle = smooth[:, radius - 1 : radius + 2, radius - 1 : radius + 2]
    top = np.add(np.unravel_index(middle.argmax(), middle.shape), (0, radius - 1, radius - 1))
    line = smooth[:, *top[1:]]
    if max(line[0], line[-1]) > line[top[0]] / 2:
        return "cut off"
    if widths.max() < _MIN_WIDTH:
        return "hot pixels"
    offsets = []
    for step in np.eye(3, dtype=int):  # the top of a Gaussian through three samples
        before, at, after = (np.log(max(smooth[*top + k * step], 1e-30)) for k in (-1, 0, 1))
        offsets.append((after - before) / max(4 * at - 2 * before - 2 * after, 1e-6))
    centre = top + np.clip(offsets, -1, 1) + (0, *spot - radius)
    return _Bead(centre, float(line[top[0]]), widths)


def _average(stack: _BeadStack, beads: list[_Bead], spots: Any, widths: Array) -> Array:
    """The least-squares PSF of the beads. Each counts only where no other spot is nearer."""
    # A widefield PSF's cones are kept as far out as a bead is usually alone.
    alone = 0.7 * np.median(spots.query([bead.centre[1:] for bead in beads], 2)[0][:, 1])
    radius = max(_MIN_RADIUS * widths[1:].max(), min(alone, _MAX_RADIUS))
    radius = int(min(np.ceil(radius), min(stack.shape[1:]) // 2))
    depths = [bead.centre[0] for bead in beads]
    planes = int(max(np.median(depths), stack.shape[0] - 1 - np.median(depths)))
    shape = 2 * planes + 1, 2 * radius + 1, 2 * radius + 1
    sums, weights = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    offsets = np.moveaxis(np.indices(shape[1:]), 0, -1) - radius
    for bead in beads:
        spot = bead.centre[1:].round().astype(int)
        light = stack.column(spot, radius) - stack.level
        own = spots.query(spot + offsets)[1] == spots.query(spot)[1]
        start = bead.centre[0] - planes, *bead.centre[1:] - spot
        moved, seen = (
            ndimage.affine_transform(a, np.ones(3), start, shape, order=order, mode=mode)
            for a, order, mode in (
                (np.nan_to_num(light), 3, "nearest"),
                (np.isfinite(light) & own, 0, "constant"),
            )
        )
        sums += bead.peak * seen * moved
        weights += bead.peak**2 * seen
    weights = np.maximum(weights, 1e-12 * weights.max())
    psf = above_noise(sums / weights, stack.noise / np.sqrt(weights))
    return np.asarray(psf / psf.sum(dtype=float), np.float32)
