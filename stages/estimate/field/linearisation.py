"""The quadratic model of each patch's misfit in its kernels, with its cartoon held fixed."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...model import Array
from ...model.patch import Patch
from ...operators.boxes import centre_of, spread_boxes
from ...operators.canvas import Canvas, lay_out
from ...operators.derivatives import gradient_power
from ...operators.fourier import forward, near_origin, power, transfer
from ...priors.l0_gradient import cartoon, cartoon_energy
from ...solvers.completion import complete_canvas
from .models import canvas_for

_QUARTER = 0.55  # of a patch's side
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

    canvases: list[Canvas]
    centres: Array
    noise: Array

    def linearise(self, kernels: Array, weight: float) -> Linearisation:
        """The misfit around kernels (place, frame, dy, dx), for cartoons of this ℓ0 weight."""
        size, shape = kernels.shape[-1], self.canvases[0].shape
        small, roughness = canvas_for(size), gradient_power(*shape)
        derivative_weights = (roughness + _CURVATURE * roughness**2) / (shape[0] * shape[1])
        lags, weight = (small[0] - 1) | 1, max(weight, 4 * float(np.mean(self.noise**2)))
        offsets, hessians, slopes, misfits, energies = [], [], [], [], []
        for canvas, own in zip(self.canvases, kernels[:, :, None], strict=True):
            complete_canvas(canvas, own, self.noise, steps=2, jointly=False)
            latent = cartoon(canvas, own, weight)
            sharp = forward(latent[0])
            residual = forward(canvas.observed[:, 0]) - transfer(own[:, 0], shape) * sharp
            offsets.append(_edge_centroid(canvas.crop(latent[0])))
            hessians.append(
                near_origin((derivative_weights * power(sharp)).astype(np.complex64), shape, lags)
            )
            slopes.append(near_origin(derivative_weights * residual * sharp.conj(), shape, size))
            misfits.append(np.mean(derivative_weights * power(residual)))
            energies.append(cartoon_energy(canvas, own, latent, weight))
        precision = (1 / (misfits + np.median(misfits) + 1e-12)).astype(np.float32)[:, None, None]
        # Tapered lags keep the hessian positive, and smooth enough for the small canvas.
        taper = np.outer(*[np.bartlett(lags + 2)[1:-1]] * 2).astype(np.float32)
        hessian = np.maximum(transfer(np.array(hessians) * taper * precision, small).real, 1e-12)
        slope = transfer(np.array(slopes) * precision[:, None], small)
        return Linearisation(self.centres + offsets, hessian, slope, float(np.mean(energies)))


def whole_patches(patches: list[Patch], centres: Array, size: int) -> LocalPatches:
    return LocalPatches(
        [lay_out(p.value, p.known, size) for p in patches], centres, patches[0].noise
    )


def quartered(patches: list[Patch], centres: Array, size: int) -> LocalPatches:
    """Four overlapping quarters of each patch, within which the blur changes less."""
    shape = patches[0].value.shape[-2:]
    boxes = spread_boxes(shape, round(_QUARTER * patches[0].side), 2, overlap=0.9)
    offsets = np.array([centre_of(box) for box in boxes]) - (np.array(shape) - 1) / 2
    canvases = [
        lay_out(p.value[..., y, x], p.known[:, y, x], size) for p in patches for y, x in boxes
    ]
    return LocalPatches(canvases, (centres[:, None] + offsets).reshape(-1, 2), patches[0].noise)


def _edge_centroid(latent: Array) -> Array:
    """The centroid of the squared gradient, from the patch's centre. The PSF holds there."""
    energy = np.square(np.gradient(latent)).sum(0) + 1e-8
    return np.asarray(ndimage.center_of_mass(energy) - (np.array(energy.shape) - 1) / 2)
