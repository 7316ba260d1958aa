"""Measures of how well kernels explain a patch, which need no sharp picture."""

import numpy as np

from ..blind import pyramid
from ..blind.patch import Patch
from ..blind.steps import Level
from ..blind.u_steps.salient_edges import FIRMEST, cartoon
from ..canvas import Canvas
from ..completion import smoothness
from ..fourier import convolve, forward, gradient, inverse, power, transfer
from ..kernels import odd, points
from ..ports import Array
from .scene_model import fit_scene

_WITNESS = 320
_EDGE_COSTS = {5e-4: 0.75, 3e-3: 0.25}


def witness(patch: Patch, size: int) -> Patch:
    """The part of a patch on which to judge kernels of `size`."""
    return patch.busiest(max(_WITNESS, 4 * size))


def above_the_noise(patch: Patch, kernels: Array, finest: float = 1) -> tuple[Patch, Array]:
    """A witness and the kernels, at the finest scale at which edges stand out from the noise."""
    for scale in (each for each in (1, 0.5, 0.25) if each <= finest):
        part = patch.busiest(round(max(_WITNESS / scale, 4 * kernels.shape[-1])))
        canvas = pyramid.shrunk(part.value, part.known, scale, 2)
        if part.side * scale < 100 or not Level(canvas, patch.noise * scale, scale, 0).drowned:
            break
    if scale < 1:
        kernels = pyramid.rescaled_kernels(kernels, scale, odd(kernels.shape[-1] * scale + 2))
    return Patch(
        canvas.crop(canvas.observed), canvas.crop(canvas.known), patch.noise * scale
    ), kernels


def edge_energy(patch: Patch, kernels: Array) -> float:
    """The log of what a cartoon costs in edges and misfit. It sees a blur's shape and phase."""
    canvas = patch.completed(kernels)
    return sum(
        share * cartoon_costs(canvas, kernels, cartoon(canvas, kernels, cost), cost)
        for cost, share in _EDGE_COSTS.items()
    )


def edge_gain(patch: Patch, kernels: Array) -> float:
    """How far the edge energy lies below that with no blur."""
    return edge_energy(patch, points((len(kernels), 1), 1)) - edge_energy(patch, kernels)


def cartoon_costs(canvas: Canvas, kernels: Array, latent: Array, cost: float) -> float:
    """The log of a cartoon's misfit plus `cost` for each edge pixel, over the known pixels."""
    misfit = np.square(canvas.observed - convolve(latent, kernels))[:, 0]
    edges = np.minimum(np.square(gradient(latent[0])).sum(0) * FIRMEST / 8, cost)
    return float(np.log(np.sum((misfit + edges) * canvas.known) + 1e-12))


def spectral_cost(patch: Patch, kernels: Array, padding: int) -> float:
    """The negative log likelihood per pixel under a Gaussian scene. It needs no edges.

    Costs can be compared if they share `padding`.
    """
    model = fit_scene(patch.completed(kernels, padding), kernels, float(patch.noise.mean()))
    return model.cost(kernels)[0] / model.coverage


def spectral_gain(patch: Patch, kernels: Array) -> float:
    """How far the spectral cost lies below that with no blur."""
    none, size = points((len(kernels), 1), 1), kernels.shape[-1]
    return spectral_cost(patch, none, size) - spectral_cost(patch, kernels, size)


def disagreement(patch: Patch, kernels: Array) -> Array:
    """(frame): the noise that would explain how far each frame is from what all agree on."""
    canvas = patch.completed(kernels)
    blur = transfer(kernels, canvas.shape)
    strength = power(blur).sum(0) + smoothness(float(patch.noise.mean()), canvas.shape)
    seen = forward(canvas.observed)
    residual = inverse(seen - blur * (blur.conj() * seen).sum(0) / strength, canvas.shape)[:, 0]
    freedom = 1 - (power(blur) / strength).mean((1, 2, 3))
    squares = np.sum(residual**2 * canvas.known, (1, 2)) / np.maximum(canvas.known.sum((1, 2)), 1)
    return np.asarray(np.sqrt(squares / np.maximum(freedom, 1e-3)))
