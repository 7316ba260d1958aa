"""Fitting a microscope's pinhole and refractive mismatch to a stack's spectrum.

A PSF that is too wide misfits the spectrum. One that is too short along z may fit as well as the
true one, but only with a specimen whose detail is all elongated along z, and that is rare.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from math import copysign

import numpy as np

from ..operators.diffraction import OPEN_PINHOLE, Microscope
from .spectrum import SpectrumFit, StackSpectrum

_INDICES = 1.33, 1.39, 1.45, 1.52  # from water to the hardest mounting media
_PINHOLES = 0, 1, 2, 4, OPEN_PINHOLE
_USUAL_PINHOLES = 1, 4  # the range, in Airy units
_MIN_PINHOLE = 0.5  # below it, the PSF hardly changes
_MAX_DEPTH = 100  # micrometres
_MAX_SPACING = 1.25  # in axial lobes of the PSF: planes farther apart do not show its shape
_STEPS = 1, 0.5, 0.25  # times a factor of 2 in the pinhole or the depth, or 0.06 in the index
_MAX_MOVES = 8
_WEAK = 0.3  # the evidence that overrules a doubtful value; a stated one takes 1
_FOR_PINHOLE = 1.5  # a stated pinhole takes more, since the specimen's shapes imitate it best
_STRONG = 4  # the evidence for an unusual pinhole or a confocal aberration: specimens imitate both
_USUAL_ELONGATION, _RARE_ELONGATION = 0.5, 1.5  # in nats
_RARITY = 7  # the evidence against a specimen that is so elongated, or more
_PRECISION = 0.5  # of a fitted aberration; a stated one that is so close is kept
_MIN_ASYMMETRY = 1.08  # the ratio of the skewness under an aberrated PSF and under its mirror image


def fitted_optics(
    stated: Microscope, voxel: tuple[float, float, float], spectrum: StackSpectrum
) -> Microscope:
    """The microscope that fits best, if each changed value is significant; otherwise `stated`."""
    if voxel[0] > _MAX_SPACING * stated.axial_lobe:
        return stated
    rings, reach = spectrum.rings / voxel[1], 0.75 * min(spectrum.shape[1:]) * voxel[1]
    start = replace(stated, specimen_index=stated.specimen_index or stated.immersion_index)
    usual = start.pinhole, *_USUAL_PINHOLES

    @cache
    def fit(one: Microscope) -> SpectrumFit:
        transfers = one.plane_transfers(voxel[0], spectrum.shape[0] - 1, rings, reach)
        return spectrum.fit_of_planes(transfers)

    def rarity(one: Microscope) -> float:
        """From 0 for a usual specimen to 1. It is bounded, since upright walls and rods exist."""
        if not one.excitation:  # Widefield passes no frequencies near the z axis.
            return 0
        return float(np.interp(fit(one).elongation, (_USUAL_ELONGATION, _RARE_ELONGATION), (0, 1)))

    def merit(one: Microscope, for_index: float = 1) -> float:
        """The evidence for a microscope, less that against its specimen and its changed values."""
        against = (
            _RARITY * rarity(one) / max(fit(one).misfit, 1)
            + (one.pinhole != start.pinhole) * (_WEAK if start.pinhole_is_assumed else _FOR_PINHOLE)
            + (not min(usual) <= one.pinhole <= max(usual)) * _STRONG
            + (one.specimen_index != start.specimen_index) * for_index
            + (one.depth != start.depth)
        )
        return spectrum.evidence(fit(start).misfit, fit(one).misfit) - against

    best = _search(start, merit, _INDICES)
    if best.aberration:
        # A specimen or an open pinhole can imitate the power of spherical aberration, but seldom
        # its asymmetry along z. That also shows which way the planes run.
        kernel = best.sampled(voxel, [side // 4 for side in spectrum.shape])
        forward, backward = spectrum.skewness([kernel, kernel[::-1]])
        asymmetric = max(forward, backward) > _MIN_ASYMMETRY * min(forward, backward)
        matched = replace(best, specimen_index=best.immersion_index)
        shown = (asymmetric or rarity(matched) == 1) and abs(best.depth) < _MAX_DEPTH
        if not shown or best.excitation:
            plain = _search(start, partial(merit, for_index=_WEAK), indices=())
            best = best if shown and merit(best) > merit(plain) + _STRONG else plain
        if best.aberration and backward > _MIN_ASYMMETRY * forward:
            best = replace(best, depth=-best.depth)
    if abs(best.aberration - start.aberration) < _PRECISION * start.aberration:
        depth = copysign(start.depth, best.depth)
        best = replace(best, specimen_index=start.specimen_index, depth=depth)
    if best.pinhole not in (0, start.pinhole):
        best = _with_mean_pinhole(best, merit)
    return stated if best == start else best


def _with_mean_pinhole(best: Microscope, merit: Callable[[Microscope], float]) -> Microscope:
    """The posterior mean of the pinhole. A dim stack's merit is flat, and its peak is chance."""
    sizes = np.minimum(best.pinhole * 2 ** np.linspace(-0.75, 0.75, 7), OPEN_PINHOLE).round(2)
    merits = np.array([merit(replace(best, pinhole=size)) for size in sizes.tolist()])
    mean = np.exp(np.average(np.log(sizes), weights=np.exp(merits - merits.max())))
    return replace(best, pinhole=round(float(mean), 2))


def _search(
    start: Microscope, merit: Callable[[Microscope], float], indices: Sequence[float]
) -> Microscope:
    """A coarse grid, then a pattern search. With no `indices`, a mismatch can only be dropped."""
    best = start
    if start.excitation:
        best = max(best, *(replace(best, pinhole=size) for size in _PINHOLES), key=merit)
    # An open pinhole also lengthens the PSF, so the indices are tried with the stated one too.
    grid = product((start, best), (*indices, start.immersion_index))
    best = max(best, *(replace(one, specimen_index=index) for one, index in grid), key=merit)
    for step in _STEPS:
        for _ in range(_MAX_MOVES):
            others = [
                *_other_pinholes(best, step),
                *(_other_mismatches(best, step) if indices else ()),
                replace(best, pinhole=start.pinhole),
                replace(best, specimen_index=start.specimen_index, depth=start.depth),
            ]
            before, best = best, max(best, *others, key=merit)
            if best == before:
                break
    return best


def _other_pinholes(one: Microscope, step: float) -> Iterator[Microscope]:
    for factor in (2**-step, 2**step) if one.excitation else ():
        size = round(max(one.pinhole, _MIN_PINHOLE) * factor, 2)
        yield replace(one, pinhole=min(size, OPEN_PINHOLE))


def _other_mismatches(one: Microscope, step: float) -> Iterator[Microscope]:
    index, matched = one.specimen_index or one.immersion_index, one.immersion_index

    def with_mismatch(index: float, depth: float) -> Microscope:
        index = round(float(np.clip(index, _INDICES[0], _INDICES[-1])), 3)
        return replace(one, specimen_index=index, depth=min(depth, _MAX_DEPTH, key=abs))

    for signed in (-step, step):
        yield with_mismatch(index + 0.06 * signed, one.depth)
        if index != matched:
            depth = round(one.depth * 2**signed, 1)
            yield with_mismatch(index, depth)
            # The aberration grows with the product of depth and mismatch, so they trade off.
            yield with_mismatch(matched + (index - matched) / 2**signed, depth)
