"""Blur that differs from place to place: layers and slopes of defocus, and moving things."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from ...stages.operators.arrays import Array
from .blurs import between, blur, expose, random_defocus, trimmed

_STEPS = 4  # kernels along a slope


def random_outline(side: int, rng: Generator) -> Array:
    """(y, x, 1): the opacity of a subject, which may be one body, a ragged one or a half-plane."""
    field = np.zeros((side, side))
    for width, weight in ((between(12, 50, rng), 1), (3, rng.choice([0, 0.1, 0.3]))):
        coarse = ndimage.gaussian_filter(rng.normal(size=(side // 4 + 2,) * 2), width / 4)
        field += weight * ndimage.zoom(coarse / coarse.std(), 4, order=1)[:side, :side]
    if rng.random() < 0.3:
        field = _ramp(side, rng)
    field -= np.quantile(field, rng.uniform(0.25, 0.75))
    distance = field / (np.hypot(*np.gradient(field)) + 1e-9)
    return np.asarray(np.clip(distance + 0.5, 0, 1)[..., None])


def layered(ground: Array, subject: Array, opacity: Array, kernel: Array, margin: int) -> Array:
    """A subject under its own blur, before a `ground` that is already blurred and trimmed."""
    light = expose(np.concatenate([subject * opacity, opacity], -1), kernel, margin)
    return np.asarray(light[..., :-1] + (1 - light[..., -1:]) * ground)


def sloped(light: Array, radii: tuple[float, float], margin: int, rng: Generator) -> Array:
    """A surface whose defocus changes evenly between two radii. A sign changes at the focus."""
    state = rng.integers(2**32)  # one lens for all
    position = (_STEPS - 1) * _ramp(len(light) - 2 * margin, rng)[..., None]
    result = np.zeros_like(trimmed(light, margin))
    for step, radius in enumerate(np.abs(np.linspace(*radii, _STEPS))):
        kernel = lens(radius, np.random.default_rng(state))
        blurred = blur(trimmed(light, margin - len(kernel) // 2), kernel)
        result += np.maximum(1 - abs(position - step), 0) * blurred
    return result


def lens(radius: float, rng: Generator) -> Array:
    """A kernel of defocus, which is a point within the depth of field."""
    return random_defocus(radius, rng) if radius > 0.7 else np.ones((1, 1))


def _ramp(side: int, rng: Generator) -> Array:
    """From 0 to 1, in a random direction."""
    angle, (y, x) = rng.uniform(0, 2 * np.pi), np.indices((side, side))
    ramp = y * np.sin(angle) + x * np.cos(angle)
    return np.asarray((ramp - ramp.min()) / np.ptp(ramp))
