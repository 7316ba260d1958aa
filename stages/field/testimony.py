"""What each patch says about the kernels that it is offered."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..blind.patch import Patch
from ..blind.u_steps.salient_edges import cartoon
from ..canvas import Canvas, lay_out
from ..completion import complete_canvas
from ..fourier import forward, gradient_power, near_origin, power, transfer
from ..judge.evidence import cartoon_costs
from ..ports import Array
from ..prepare.sampling import centre_of, spread_boxes
from .models import canvas_for

_QUARTER = 0.55  # of a patch's side
_CURVATURE = 0.3  # weight of second against first derivatives


@dataclass(frozen=True)
class Testimony:
    """A quadratic misfit for each place's kernels, as spectra on `canvas_for`."""

    places: Array
    """(place, 2): where each patch's edges lie."""
    strength: Array
    """(place, ky, kx): how firmly each frequency is known. Stripes say nothing along them."""
    slope: Array
    """(place, frame, ky, kx): the way in which the misfit falls."""
    energy: float
    """The mean log cost of the patches' cartoons: lower for better kernels."""


@dataclass(frozen=True)
class Witnesses:
    canvases: list[Canvas]
    centres: Array
    noise: Array

    def hear(self, kernels: Array, cost: float) -> Testimony:
        """Find each patch's edges under kernels (place, frame, dy, dx), at `cost` an edge pixel."""
        size, shape = kernels.shape[-1], self.canvases[0].shape
        small, roughness = canvas_for(size), gradient_power(*shape)
        weight = (roughness + _CURVATURE * roughness**2) / (shape[0] * shape[1])
        lags, cost = (small[0] - 1) | 1, max(cost, 4 * float(np.mean(self.noise**2)))
        offsets, strengths, slopes, misfits, energies = [], [], [], [], []
        for canvas, own in zip(self.canvases, kernels[:, :, None], strict=True):
            complete_canvas(canvas, own, self.noise, steps=2, jointly=False)
            latent = cartoon(canvas, own, cost)
            sharp = forward(latent[0])
            residual = forward(canvas.observed[:, 0]) - transfer(own[:, 0], shape) * sharp
            offsets.append(_where_edges_are(canvas.crop(latent[0])))
            strengths.append(near_origin((weight * power(sharp)).astype(np.complex64), shape, lags))
            slopes.append(near_origin(weight * residual * sharp.conj(), shape, size))
            misfits.append(np.mean(weight * power(residual)))
            energies.append(cartoon_costs(canvas, own, latent, cost))
        say = (1 / (misfits + np.median(misfits) + 1e-12)).astype(np.float32)[:, None, None]
        # Tapered lags keep the strength positive, and smooth enough for the small canvas.
        taper = np.outer(*[np.bartlett(lags + 2)[1:-1]] * 2).astype(np.float32)
        strength = np.maximum(transfer(np.array(strengths) * taper * say, small).real, 1e-12)
        slope = transfer(np.array(slopes) * say[:, None], small)
        return Testimony(self.centres + offsets, strength, slope, float(np.mean(energies)))


def whole_patches(patches: list[Patch], centres: Array, size: int) -> Witnesses:
    return Witnesses([lay_out(p.value, p.known, size) for p in patches], centres, patches[0].noise)


def quartered(patches: list[Patch], centres: Array, size: int) -> Witnesses:
    """Smaller patches, across which the blur changes less. A model pools what little each says."""
    shape = patches[0].value.shape[-2:]
    boxes = spread_boxes(shape, round(_QUARTER * patches[0].side), 2, overlap=0.9)
    offsets = np.array([centre_of(box) for box in boxes]) - (np.array(shape) - 1) / 2
    canvases = [
        lay_out(p.value[..., y, x], p.known[:, y, x], size) for p in patches for y, x in boxes
    ]
    return Witnesses(canvases, (centres[:, None] + offsets).reshape(-1, 2), patches[0].noise)


def _where_edges_are(latent: Array) -> Array:
    """From a patch's centre to the place that its PSF belongs to."""
    energy = np.square(np.gradient(latent)).sum(0) + 1e-8
    return np.asarray(ndimage.center_of_mass(energy) - (np.array(energy.shape) - 1) / 2)
