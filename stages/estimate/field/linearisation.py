"""The quadratic model of each patch's misfit in its kernels, with its cartoon held fixed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...model import Array
from ...model.patch import Patch
from ...operators.boxes import centre_of, spread_boxes
from ...operators.canvas import Canvas, lay_out
from ...operators.derivatives import gradient_power
from ...operators.fourier import forward, near_origin, power, transfer
from ...priors.l0_gradient import cartoon, cartoon_energies
from ...solvers.completion import complete_canvas
from .models import canvas_for

_QUARTER = 0.55  # of a patch's side
_BATCH_PIXELS = 64_000  # their arrays stay in the processor's cache
_CURVATURE = 0.3  # weight of second against first derivatives


@dataclass(frozen=True)
class Linearisation:
    """A quadratic misfit for each place's kernels, as spectra on `canvas_for`."""

    places: Array
    """(place, 2): where each patch's edges lie."""
    hessian: Array
    """(place, ky, kx): the Hessian, which is diagonal in frequency."""
    slope: Array
    """(place, frame, ky, kx): minus the gradient."""
    energy: float
    """The mean energy of the patches' cartoons: lower for better kernels."""


@dataclass(frozen=True)
class LocalPatches:
    """Patches on their canvases, with their centres (patch, 2) and the frames' noise levels."""

    batches: list[tuple[Array, Canvas]]
    """The numbers of some patches, and a canvas that has one of them in each channel."""
    centres: Array
    noise: Array

    @classmethod
    def of(cls, patches: list[Patch], centres: Array, size: int) -> Self:
        """Patches are too small to transform one by one, so those that are wholly known share."""
        complete = np.array([patch.known.all() for patch in patches])
        count = max(_BATCH_PIXELS // patches[0].known.size, 1)
        groups = np.split(np.flatnonzero(complete), range(count, complete.sum(), count))
        batches = []
        for numbers in filter(len, [*groups, *np.argwhere(~complete)]):
            value = np.concatenate([patches[number].value for number in numbers], axis=1)
            batches.append((numbers, lay_out(value, patches[numbers[0]].known, size)))
        return cls(batches, centres, patches[0].noise)

    def linearise(self, kernels: Array, weight: float) -> Linearisation:
        """The misfit around kernels (place, frame, dy, dx), for cartoons of this ℓ0 weight."""
        size, shape = kernels.shape[-1], self.batches[0][1].shape
        small, roughness = canvas_for(size), gradient_power(*shape)
        derivative_weights = (roughness + _CURVATURE * roughness**2) / (shape[0] * shape[1])
        lags, weight = (small[0] - 1) | 1, max(weight, 4 * float(np.mean(self.noise**2)))
        hessians, slopes = np.empty((len(kernels), lags, lags), "f4"), np.empty(kernels.shape, "f4")
        places, (misfits, energies) = self.centres.astype(float), np.empty((2, len(kernels)))
        for numbers, canvas in self.batches:
            own = kernels[numbers].swapaxes(0, 1)
            complete_canvas(canvas, own, self.noise, steps=2, jointly=False)
            latent = cartoon(canvas, own, weight)
            sharp = forward(latent)
            residual = forward(canvas.observed) - transfer(own, shape) * sharp
            hessian = (derivative_weights * power(sharp)).astype(np.complex64)
            slope = derivative_weights * residual * sharp.conj()
            places[numbers] += _edge_centroids(canvas.crop(latent))
            hessians[numbers] = near_origin(hessian, shape, lags)
            slopes[numbers] = near_origin(slope, shape, size).swapaxes(0, 1)
            misfits[numbers] = np.mean(derivative_weights * power(residual), (0, 2, 3))
            energies[numbers] = cartoon_energies(canvas, own, latent, weight)
        precision = (1 / (misfits + np.median(misfits) + 1e-12)).astype(np.float32)[:, None, None]
        # Tapered lags keep the hessian positive, and smooth enough for the small canvas.
        taper = np.outer(*[np.bartlett(lags + 2)[1:-1]] * 2).astype(np.float32)
        hessian = np.maximum(transfer(hessians * taper * precision, small).real, 1e-12)
        slope = transfer(slopes * precision[:, None], small)
        return Linearisation(places, hessian, slope, float(np.mean(energies)))


def quartered(patches: list[Patch], centres: Array, size: int) -> LocalPatches:
    """Four overlapping quarters of each patch, within which the blur changes less."""
    shape = patches[0].value.shape[-2:]
    boxes = spread_boxes(shape, round(_QUARTER * patches[0].side), 2, overlap=0.9)
    offsets = np.array([centre_of(box) for box in boxes]) - (np.array(shape) - 1) / 2
    parts = [
        replace(p, value=p.value[..., y, x], known=p.known[:, y, x])
        for p in patches
        for y, x in boxes
    ]
    return LocalPatches.of(parts, (centres[:, None] + offsets).reshape(-1, 2), size)


def _edge_centroids(latent: Array) -> Array:
    """(c, 2): the centroids of the squared gradient, from the centre. The PSFs hold there."""
    energy = np.square(np.gradient(latent, axis=(1, 2))).sum(0) + 1e-8
    profiles = energy.sum(2), energy.sum(1)
    moments = [own @ (np.arange(own.shape[1]) - (own.shape[1] - 1) / 2) for own in profiles]
    return np.asarray(np.transpose(moments) / profiles[0].sum(1, keepdims=True))
