"""A sparse Hessian of the square root of the light, as a term for `scaled_gradient`."""

import numpy as np

from ..model import Array
from ..operators.compiled import compiled

_KNEE = np.float32(0.7)  # in deviations of the noise: below it, the penalty is quadratic
_DARK = 0.1  # of the background's variance: the prior still tells faint light from none


class RootHessian:
    """weight · Σ huber(‖∇²v‖), where v is the light on a scale on which its noise is 1.

    Unlike total variation it leaves no terraces, and on that scale one weight suits faint and
    bright parts alike. The scene is (1, y, x) or (1, z, y, x).
    """

    def __init__(self, weight: float, dark: float, gain: float) -> None:
        """The noise's variance is `dark + gain · light`."""
        self._constants = np.float32(weight), np.float32(_DARK * dark), np.float32(gain)

    def add_to(self, point: Array, slope: Array, curvature: Array) -> None:
        shape = -1, *point.shape[-2:]
        _add(point.reshape(shape), slope.reshape(shape), curvature.reshape(shape), *self._constants)


@compiled
def _add(
    u: Array, slope: Array, curvature: Array, weight: np.float32, dark: np.float32, gain: np.float32
) -> None:
    planes, rows, columns = u.shape
    two, base = np.float32(2), np.sqrt(dark)
    v, inverse_noise = np.empty_like(u), np.empty_like(u)
    flat, root, scale = u.ravel(), v.ravel(), inverse_noise.ravel()
    for at in range(len(flat)):
        noise = np.sqrt(dark + gain * flat[at])
        root[at], scale[at] = two * flat[at] / (noise + base), np.float32(1) / noise
    lines = np.zeros((5, columns + 2), np.float32)
    for z in range(planes):
        for y in range(1, rows - 1):
            before, after = (z - 1, z + 1) if 0 < z < planes - 1 else (z, z)
            _weigh(v[z, y - 1], v[z, y], v[z, y + 1], v[before, y], v[after, y], weight, lines)
            for line, dz, dy in ((0, 0, -1), (1, 0, 0), (2, 0, 1), (3, -1, 0), (3, 1, 0)):
                if before != after or not dz:
                    _spread(
                        line,
                        lines,
                        u[z + dz, y + dy],
                        inverse_noise[z + dz, y + dy],
                        slope[z + dz, y + dy],
                        curvature[z + dz, y + dy],
                        before != after,
                    )


@compiled
def _weigh(
    up: Array,
    row: Array,
    down: Array,
    before: Array,
    after: Array,
    weight: np.float32,
    lines: Array,
) -> None:
    """For one row: w·vyy, w·vxx, w·vxy, w·vzz and the Huber weight w, each one place on."""
    two = np.float32(2)
    for x in range(len(row) - 2):
        here = row[x + 1]
        yy, xx = up[x + 1] + down[x + 1] - two * here, row[x] + row[x + 2] - two * here
        xy, zz = (
            here + down[x + 2] - down[x + 1] - row[x + 2],
            before[x + 1] + after[x + 1] - two * here,
        )
        w = weight / np.sqrt(_KNEE * _KNEE + yy * yy + xx * xx + two * xy * xy + zz * zz)
        lines[0, x + 2], lines[1, x + 2], lines[2, x + 2] = w * yy, w * xx, two * w * xy
        lines[3, x + 2], lines[4, x + 2] = w * zz, w


@compiled
def _spread(
    target: int, lines: Array, u: Array, scale: Array, slope: Array, curvature: Array, deep: bool
) -> None:
    """Add a row's terms to the row above (0), itself (1), the row below (2) or a next plane (3).

    The curvature is bounded by the sums of the stencils' absolute values.
    """
    yy, xx, xy, zz, w = lines[0], lines[1], lines[2], lines[3], lines[4]
    two, four, own = np.float32(2), np.float32(4), np.float32(32 if deep else 24)
    if target == 1:
        for x in range(len(u)):
            pull = xx[x] + xx[x + 2] - two * (xx[x + 1] + yy[x + 1] + zz[x + 1]) + xy[x + 1] - xy[x]
            slope[x] += scale[x] * pull
            curvature[x] += (
                u[x]
                * scale[x]
                * scale[x]
                * (own * w[x + 1] + four * (np.float32(3) * w[x] + w[x + 2]))
            )
    elif target == 2:
        for x in range(len(u)):
            slope[x] += scale[x] * (yy[x + 1] + xy[x] - xy[x + 1])
            curvature[x] += (
                u[x] * scale[x] * scale[x] * four * (np.float32(3) * w[x + 1] + two * w[x])
            )
    else:
        second = zz if target == 3 else yy
        for x in range(len(u)):
            slope[x] += scale[x] * second[x + 1]
            curvature[x] += u[x] * scale[x] * scale[x] * four * w[x + 1]
