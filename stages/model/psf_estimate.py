"""PSFs together with how they were found and how far they are trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import ClassVar, Self

import numpy as np

from ..operators.arrays import Array
from .patch import Patch
from .ports import PSFS, Port, Psfs


class Origin(IntEnum):
    """How a PSF was found. Stores and saved PSFs hold these numbers."""

    GIVEN = 0
    CORRECTED = 1
    """Given, then rotated or scaled to fit the data."""
    POINT_SOURCES = 2
    """Averaged from the stars or beads in the picture."""
    PARAMETRIC = 3
    SEARCHED = 4
    """Free-form, from a blind search."""
    DIFFRACTION = 5
    """An Airy pattern that ends a fluorescence picture's spectrum, where no search was trusted."""


@dataclass(frozen=True)
class Evidence:
    """The judge's indicators for some kernels on one frame, kept so that none is measured twice."""

    frame: Patch
    kernels: tuple[Array, ...] = ()
    indicators: tuple[tuple[float, ...], ...] = ()
    independent: int = 0
    """How many of the first kernels were estimated independently of each other."""


@dataclass(frozen=True)
class PsfEstimate:
    """What a stage may take or return in place of plain `Psfs`; the registry converts.

    `origin`, `confidence` and `strength` have one entry for each channel of `psfs`.
    """

    port: ClassVar[Port] = PSFS
    psfs: Psfs
    """The kernels, labelled with the places, frames and channels for which they hold."""
    origin: Array
    confidence: Array
    """The probability that deconvolving beats denoising alone; 1 if nothing has assessed it."""
    strength: Array
    """The fraction of its change to the input that the final pass should make."""
    evidence: tuple[Evidence, ...] = ()

    @classmethod
    def of(cls, psfs: Psfs, origin: Origin | Sequence[Origin]) -> Self:
        """An estimate that is trusted in full."""
        ones = np.ones(psfs.sizes["c"])
        return cls(psfs, np.full(len(ones), origin, int), ones, ones)

    @property
    def is_field(self) -> bool:
        return self.psfs.sizes["patch"] > 1

    @property
    def is_parametric(self) -> bool:
        return bool(np.isin(self.origin, (Origin.PARAMETRIC, Origin.DIFFRACTION)).all())

    def with_psfs(self, psfs: Psfs) -> Self:
        """The same origin and trust, for other kernels of the same blur."""
        channel = np.minimum(np.arange(psfs.sizes["c"]), len(self.origin) - 1)
        return replace(
            self,
            psfs=psfs,
            origin=self.origin[channel],
            confidence=self.confidence[channel],
            strength=self.strength[channel],
        )


def as_estimate(psf: Psfs | PsfEstimate) -> PsfEstimate:
    """Plain PSFs come from a published method or another package, and count as searched."""
    return psf if isinstance(psf, PsfEstimate) else PsfEstimate.of(psf, Origin.SEARCHED)


def as_psfs(psf: Psfs | PsfEstimate) -> Psfs:
    return psf.psfs if isinstance(psf, PsfEstimate) else psf
