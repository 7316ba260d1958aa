from itertools import combinations

import numpy as np
import pytest
from scipy import ndimage, signal
from unsmear.stages.errors import InputError
from unsmear.stages.papers.normal_equations import normal_equations
from unsmear.stages.papers.sroubek2012 import multichannel_matrix

LAPLACIAN = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]])


def impulses(size):
    return np.eye(size**2).reshape(-1, size, size)


def valid_convolution_matrix(picture, size):
    return np.stack([signal.convolve2d(picture, h, "valid").ravel() for h in impulses(size)], 1)


def explicit_constraint(frames, size):
    """Rows that read a NaN are left out."""
    edges = [signal.convolve2d(frame, LAPLACIAN, "valid") for frame in frames]
    blocks = [valid_convolution_matrix(edge, size) for edge in edges]
    stacked = []
    for i, j in combinations(range(len(frames)), 2):
        row = [np.zeros_like(blocks[0])] * len(frames)
        row[i], row[j] = blocks[j], -blocks[i]
        stacked.append(np.hstack(row))
    rows = np.vstack(stacked)
    rows = rows[np.isfinite(rows).all(1)]
    return rows.T @ rows


@pytest.mark.parametrize(("count", "size"), [(2, 3), (2, 7), (3, 5), (4, 3)])
@pytest.mark.parametrize("holes", [False, True])
def test_constraint_equals_the_explicit_matrix(count, size, holes):
    frames = np.random.default_rng(0).random((count, 29, 32))
    known = np.ones(frames.shape, bool)
    if holes:
        known[0, 12, 20] = known[-1, :, :3] = False
    expected = explicit_constraint(np.where(known, frames, np.nan), size)
    assert multichannel_matrix(frames, known, size) == pytest.approx(expected, rel=1e-5, abs=1e-4)


def test_a_constraint_too_large_for_memory_is_refused_with_a_size_that_fits():
    frames = np.zeros((10, 64, 64))
    with pytest.raises(InputError, match=r"10 PSFs of 41 × 41.*--psf-size of at most 27"):
        multichannel_matrix(frames, frames == 0, 41)


def test_normal_equations_equal_the_explicit_weighted_ones():
    rng = np.random.default_rng(1)
    latent, observed = rng.random((2, 16, 24)), rng.random((2, 2, 16, 24))
    weights = rng.integers(0, 3, (2, 16, 24)).astype(float)

    def derivatives(picture):
        return np.stack([np.roll(picture, -1, axis) - picture for axis in (1, 2)])

    blurred = [ndimage.convolve(latent, h[None], mode="wrap") for h in impulses(5)]
    columns = np.stack([derivatives(picture) for picture in blurred])
    for k, found in enumerate(normal_equations(latent, observed, weights, 5)):
        weighted = (columns * weights[k]).reshape(25, -1)
        assert found.matrix == pytest.approx(weighted @ columns.reshape(25, -1).T)
        assert found.target == pytest.approx(weighted @ derivatives(observed[k]).ravel())
