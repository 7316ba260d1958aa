"""A sparse Hessian as the prior. Unlike total variation, it leaves no terraces."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from ..model import Array, Observation, Parameters, stage
from ..operators.compiled import compiled
from .prior import Prior

_KNEE = np.float32(0.7)  # in standard deviations of the noise: below it, the penalty is quadratic


class HessianSettings(Parameters):
    weight: PositiveFloat = Field(1, description="More gives a smoother result.")
    iterations: PositiveInt = Field(20, description="Iterations, for Gaussian noise.")


@stage("hessian", role="prior")
def hessian(observation: Observation, settings: HessianSettings) -> Prior:
    """Penalise the norm of the second derivatives, which suits cells and stars."""
    return Hessian(settings.weight, settings.iterations)


class Hessian(Prior):
    """Σ √(knee² + ‖∇²v‖²), over the second differences yy, xx, xy and zz of each channel."""

    def gradient(self, scene: Array, iteration: int) -> tuple[Array, Array]:
        gradient, curvature = np.zeros_like(scene), np.zeros_like(scene)
        volumes = (a.reshape(len(a), -1, *a.shape[-2:]) for a in (scene, gradient, curvature))
        for channel in zip(*volumes, strict=True):
            _accumulate(*channel)
        return gradient, curvature


@compiled
def _accumulate(v: Array, gradient: Array, curvature: Array) -> None:
    """Add each row's terms to the rows that its stencils touch.

    The curvature is bounded by the sums of the stencils' absolute values. The rows of `terms` start
    one place late, so that a pixel's left and right neighbours are at x and x + 2.
    """
    planes, rows, columns = v.shape
    two, three, four = np.float32(2), np.float32(3), np.float32(4)
    terms = np.zeros((5, columns + 2), np.float32)
    yy, xx, xy, zz, w = terms[0], terms[1], terms[2], terms[3], terms[4]
    for z in range(planes):
        before, after = (z - 1, z + 1) if 0 < z < planes - 1 else (z, z)
        centre = np.float32(24 if before == after else 32)
        for y in range(1, rows - 1):
            _weighted_differences(
                v[z, y - 1], v[z, y], v[z, y + 1], v[before, y], v[after, y], terms
            )
            slope, bound = gradient[z, y], curvature[z, y]
            for x in range(columns):
                second = xx[x] + xx[x + 2] - two * (xx[x + 1] + yy[x + 1] + zz[x + 1])
                slope[x] += second + xy[x + 1] - xy[x]
                bound[x] += centre * w[x + 1] + four * (three * w[x] + w[x + 2])
            slope, bound = gradient[z, y + 1], curvature[z, y + 1]
            for x in range(columns):
                slope[x] += yy[x + 1] + xy[x] - xy[x + 1]
                bound[x] += four * (three * w[x + 1] + two * w[x])
            _add_neighbour(yy, w, gradient[z, y - 1], curvature[z, y - 1])
            if before != after:
                _add_neighbour(zz, w, gradient[before, y], curvature[before, y])
                _add_neighbour(zz, w, gradient[after, y], curvature[after, y])


@compiled
def _weighted_differences(
    up: Array, row: Array, down: Array, before: Array, after: Array, terms: Array
) -> None:
    """For one row: w·vyy, w·vxx, 2w·vxy, w·vzz and w, where w is one over the local penalty."""
    two = np.float32(2)
    for x in range(len(row) - 2):
        here = row[x + 1]
        yy = up[x + 1] + down[x + 1] - two * here
        xx = row[x] + row[x + 2] - two * here
        xy = here + down[x + 2] - down[x + 1] - row[x + 2]
        zz = before[x + 1] + after[x + 1] - two * here
        w = np.float32(1) / np.sqrt(_KNEE * _KNEE + yy * yy + xx * xx + two * xy * xy + zz * zz)
        terms[0, x + 2], terms[1, x + 2], terms[2, x + 2] = w * yy, w * xx, two * w * xy
        terms[3, x + 2], terms[4, x + 2] = w * zz, w


@compiled
def _add_neighbour(second: Array, w: Array, gradient: Array, curvature: Array) -> None:
    for x in range(len(gradient)):
        gradient[x] += second[x + 1]
        curvature[x] += np.float32(4) * w[x + 1]
