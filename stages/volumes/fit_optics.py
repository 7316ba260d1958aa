"""Fitting a microscope's pinhole and refractive mismatch to a stack's spectrum."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..operators.diffraction import OPEN_PINHOLE, Microscope
from .spectrum import StackSpectrum

_INDICES = 1.33, 1.39, 1.45, 1.52  # from water to the hardest mounting media
_PINHOLES = 0, 1, 2, 4, OPEN_PINHOLE
_MIN_PINHOLE = 0.5  # below it, the PSF hardly changes
_MAX_DEPTH = 100  # micrometres
_MAX_SPACING = 1.25  # in axial lobes of the PSF: planes farther apart do not show its shape
_STEPS = 1, 0.5, 0.25  # times a factor of 2 in the pinhole or the depth, or 0.06 in the index
_MAX_MOVES = 8
_WEAK = 0.3  # the evidence that overrules a doubtful value; a stated one takes 1
_STRONG = 4  # the evidence for under 1 Airy unit, which is rare but flat cells imitate
_PRECISION = 0.25  # of a fitted mismatch; a stated one that is so close is kept
_WIDER = np.array([1, 1.06, 1.12, 1.19, 1.26])
_MIN_ASYMMETRY = 1.08  # the ratio of the skewness under an aberrated PSF and under its mirror image


def fitted_optics(
    stated: Microscope, voxel: tuple[float, float, float], spectrum: StackSpectrum
) -> Microscope:
    """The microscope that fits best, if each changed value is significant; otherwise `stated`."""
    if voxel[0] > _MAX_SPACING * stated.axial_lobe:
        return stated
    rings, reach = spectrum.rings / voxel[1], 0.75 * min(spectrum.shape[1:]) * voxel[1]
    start = replace(stated, specimen_index=stated.specimen_index or stated.immersion_index)

    @cache
    def misfit(one: Microscope) -> float:
        transfers = one.plane_transfers(voxel[0], spectrum.shape[0] - 1, rings, reach)
        return spectrum.misfit_of_planes(transfers)

    def merit(one: Microscope, for_index: float = 1) -> float:
        """The evidence for a microscope, less that which its changed values call for."""
        needed = (
            (one.pinhole != start.pinhole) * (_WEAK if start.pinhole_is_assumed else 1)
            + (one.specimen_index != start.specimen_index) * for_index
            + (one.depth != start.depth)
        )
        return spectrum.evidence(misfit(start), misfit(one)) - needed

    best = _search(start, merit, _INDICES)
    if best.specimen_index != best.immersion_index:
        # A soft specimen can imitate the power of spherical aberration, but not its asymmetry
        # along z. That also shows which way the planes run.
        kernel = best.sampled(voxel, [side // 4 for side in spectrum.shape])
        forward, backward = spectrum.skewness([kernel, kernel[::-1]])
        symmetric = max(forward, backward) <= _MIN_ASYMMETRY * min(forward, backward)
        if symmetric or abs(best.depth) >= _MAX_DEPTH:
            best = _search(start, partial(merit, for_index=_WEAK), indices=())
        elif backward > forward:
            best = replace(best, depth=-best.depth)
    change = abs(_mismatch(best) - _mismatch(start))
    if best.depth == start.depth and change < _PRECISION * abs(_mismatch(start)):
        best = replace(best, specimen_index=start.specimen_index)
    usual = replace(best, pinhole=min(start.pinhole, 1))
    if best.pinhole < usual.pinhole and spectrum.evidence(misfit(usual), misfit(best)) < _STRONG:
        best = usual
    elif best.pinhole not in (0, start.pinhole):
        # The misfit rises slowly toward narrow pinholes and fast toward wide ones, so its minimum
        # tends to lie too low.
        sizes = np.minimum(best.pinhole * _WIDER, OPEN_PINHOLE).round(2).tolist()
        wider = [replace(best, pinhole=size) for size in sizes]
        best = [one for one in wider if spectrum.evidence(misfit(one), misfit(best)) < _WEAK][-1]
    return stated if best == start else best


def _mismatch(one: Microscope) -> float:
    return (one.specimen_index or one.immersion_index) - one.immersion_index


def _search(
    start: Microscope, merit: Callable[[Microscope], float], indices: Sequence[float]
) -> Microscope:
    """A coarse grid, then a pattern search. With no `indices`, a mismatch can only be dropped."""
    best = start
    if start.excitation:
        best = max(best, *(replace(best, pinhole=size) for size in _PINHOLES), key=merit)
    others = [replace(best, specimen_index=index) for index in (*indices, start.immersion_index)]
    best = max(best, *others, key=merit)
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
