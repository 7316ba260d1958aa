"""Turning PSFs that were estimated patch by patch into one consistent field."""

from collections.abc import Callable

import numpy as np
from pydantic import Field
from scipy import ndimage

from .. import journal
from ..blind.kernels import centroid, extent, normalised, pruned, resized
from ..blind.patch import Patch, channels_of
from ..blind.pyramid import rescaled_kernels
from ..fourier import transfer
from ..interpolation import nodes_of
from ..ports import Array, Patches, Psfs, centres_of, label_psfs
from ..prepare.crop import structure
from ..prepare.matching import displacements
from ..registry import Parameters, stage
from .shake import fit_shake

Model = Callable[[Array], Array]
"""Gives the kernels (place, frame, dy, dx) at places (place, 2)."""

_ROUNDS = 3
_MOST_NODES = 17


class FitField(Parameters):
    shake: bool | None = Field(
        None, description="Model the field as camera shake, or else only as changing smoothly."
    )


@stage("fit-field")
def fit_field(patches: Patches, psf: Psfs, settings: FitField) -> Psfs:
    """Fit a low-dimensional model to the patches' PSFs, robustly, and sample it on a grid.

    Blank patches and outliers get little weight, so they take their PSFs from the others. Every
    PSF of the first frame has its centroid at the origin, so the picture neither tears nor warps.
    """
    spacing = np.array([np.diff(nodes).mean() if len(nodes) > 1 else 1 for nodes in nodes_of(psf)])
    nodes = _dense_grid(psf, patches.attrs["picture_shape"])
    size = (
        int(np.quantile([extent(kernels, lost=0.02) for kernels in psf.values], 0.9)) // 2 * 2 + 5
    )
    fields = []
    for channel in range(psf.sizes["c"]):
        parts = [channels_of(patches, index)[channel] for index in range(psf.sizes["patch"])]
        places = centres_of(patches) + [_where_edges_are(part) for part in parts]
        strength = np.array([structure(p.value[0, 0], p.known.all(0)) for p in parts]) + 1e-12
        trust = np.minimum(strength / np.quantile(strength, 0.7), 1)
        kernels = normalised(resized(psf.values[:, :, channel], size))
        fits = {}
        if settings.shake is not True:
            fits["smooth"] = _smooth_model(kernels, places, trust, spacing)
        if settings.shake is not False:
            fits["shake"] = _shake_model(kernels, places, trust)
        best = min(fits, key=lambda name: fits[name][1])
        journal.choose("shake", best == "shake")
        fields.append(_anchored(pruned(fits[best][0](nodes), 0.01)))
    field = np.stack(fields, axis=2)
    return label_psfs(resized(field, extent(field)), nodes, psf["frame"].values)


def _dense_grid(psf: Psfs, shape: tuple[int, int]) -> Array:
    """Nodes from edge to edge, about twice as dense as the patches."""
    counts = (min(2 * len(nodes) + 3, _MOST_NODES) for nodes in nodes_of(psf))
    ys, xs = (np.linspace(0, side - 1, count) for side, count in zip(shape, counts, strict=True))
    return np.array([(y, x) for y in ys for x in xs])


def _where_edges_are(patch: Patch) -> Array:
    """From a patch's centre to the place that its PSF belongs to."""
    energy = np.square(np.gradient(patch.value[0, 0])).sum(0) * patch.known[0] + 1e-12
    return np.asarray(ndimage.center_of_mass(energy) - (np.array(energy.shape) - 1) / 2)


def _smooth_model(
    kernels: Array, places: Array, trust: Array, spacing: Array
) -> tuple[Model, float]:
    """Locally linear regression, and its error on patches that are left out."""
    kernels, weights = _anchored(kernels), trust

    def mixture(at: Array, others_only: bool = False) -> Array:
        offsets = (places - at[:, None]) / spacing
        near = weights * (1 + np.square(offsets).sum(2)) ** -3
        if others_only:
            np.fill_diagonal(near, 0)
        near /= near.sum(1, keepdims=True)
        basis = np.concatenate([np.ones((*near.shape, 1)), offsets], axis=2)
        weighted = basis.swapaxes(1, 2) * near[:, None]
        shares = np.linalg.solve(weighted @ basis + np.diag([0, 0.1, 0.1]), weighted)[:, 0]
        return np.tensordot(shares.astype(np.float32), kernels, 1)

    for _ in range(_ROUNDS):
        errors = _errors(mixture(places, others_only=True), kernels)
        weights = _robust(trust, errors)
    return mixture, float(np.average(errors.clip(0, 1), weights=trust))


def _shake_model(kernels: Array, places: Array, trust: Array) -> tuple[Model, float]:
    shake, weights = None, trust
    for _ in range(_ROUNDS):
        shake = fit_shake(kernels, places, weights, shake)
        fitted = shake.kernels(places)
        kernels = np.stack([_aligned(*pair) for pair in zip(kernels, fitted, strict=True)])
        errors = _errors(fitted, kernels)
        weights = _robust(trust, errors)
    assert shake is not None
    return shake.kernels, float(np.average(errors.clip(0, 1), weights=trust))


def _errors(fitted: Array, kernels: Array) -> Array:
    """(place): the relative squared difference, with shifts of under a pixel forgiven."""
    a, b = (ndimage.gaussian_filter(k, 0.8, axes=(2, 3)) for k in (fitted, kernels))
    return np.asarray(np.square(a - b).sum((1, 2, 3)) / np.square(b).sum((1, 2, 3)))


def _robust(trust: Array, errors: Array) -> Array:
    typical = np.median(errors[trust >= np.median(trust)]) + 1e-6
    return np.asarray(trust / (1 + (errors / (2 * typical)) ** 2) + 1e-12)


def _aligned(kernels: Array, onto: Array) -> Array:
    """One patch's kernels, moved together to match others: blind estimates have no fixed origin."""
    size = kernels.shape[-1]
    shape = (2 * size,) * 2
    cross = (transfer(kernels, shape) * transfer(onto, shape).conj()).sum(0, keepdims=True)
    (shift,), _ = displacements(cross, shape, band=0.2)
    return rescaled_kernels(kernels, 1, size, shift)


def _anchored(field: Array) -> Array:
    """Kernels (place, frame, dy, dx), each place's moved to centre the first frame's."""
    return np.stack([rescaled_kernels(k, 1, k.shape[-1], centroid(k[0])) for k in field])
