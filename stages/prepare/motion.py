"""Robust fits of a transform to displaced points."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..model import Array
from ..operators.warp import project, translation

UNKNOWNS = {"translation": 2, "rigid": 3, "affine": 6, "homography": 8}
_TRIALS = 200  # pairs of points that the least-median fit tries, at most


@dataclass(frozen=True)
class Motion:
    transform: Array
    errors: Array
    """How far each point lands from its target."""

    @property
    def scatter(self) -> float:
        """The median error, in pixels."""
        return float(np.median(self.errors))


def fit_motion(points: Array, targets: Array, model: str) -> Motion:
    """Fit a transform from points (n, 2) to targets, by reweighted least squares (Cauchy)."""
    centre, scale = points.mean(0), max(float(np.ptp(points, axis=0).max()), 1.0)
    start, end = (points - centre) / scale, (targets - centre) / scale
    design, moves = _design(start, end, model), end - start
    solution = _least_median(_design(start, end, "rigid"), moves, model != "translation")
    errors = np.linalg.norm(_design(start, end, "rigid") @ solution - moves, axis=1)
    for _ in range(12):
        weights = 1 / (1 + (errors / (2 * np.median(errors) + 0.02 / scale)) ** 2)
        system = (design * weights[:, None, None]).reshape(2 * len(points), -1)
        solution = np.linalg.lstsq(system, (moves * weights[:, None]).ravel(), rcond=1e-3)[0]
        errors = np.linalg.norm(design @ solution - moves, axis=1)
    frame = translation(*centre) @ np.diag([scale, scale, 1])
    transform = frame @ _matrix(solution, model) @ np.linalg.inv(frame)
    transform /= transform[2, 2]
    return Motion(transform, np.linalg.norm(project(transform, points) - targets, axis=1))


def simplest_motion(points: Array, targets: Array, freest: str, tolerance: float) -> Motion:
    """Fit ever freer models up to `freest`, keeping one only if it explains clearly more.

    A scatter below `tolerance` pixels is as good as none.
    """
    best = fit_motion(points, targets, "translation")
    for model, unknowns in list(UNKNOWNS.items())[1:]:
        if unknowns > min(UNKNOWNS[freest], len(points)):
            break
        freer = fit_motion(points, targets, model)
        chance = np.sqrt(1 - unknowns / (2 * len(points)))  # what fitting noise alone would gain
        # Blur that changes across the picture mimics a distortion, so one must be plain to see.
        needed = 0.7 if model == "rigid" else 0.5
        if best.scatter > tolerance and freer.scatter < needed * chance * best.scatter:
            best = freer
    return best


def _design(start: Array, end: Array, model: str) -> Array:
    """(point, 2, unknown): how each unknown moves each point."""
    (y, x), one, zero = start.T, np.ones(len(start)), np.zeros(len(start))
    columns = [(one, zero), (zero, one)]
    if model == "rigid":
        columns += [(-x, y)]
    elif model != "translation":
        columns += [(y, zero), (x, zero), (zero, y), (zero, x)]
    if model == "homography":
        columns += [tuple(-end.T * y), tuple(-end.T * x)]
    return np.array(columns).transpose(2, 1, 0)


def _matrix(solution: Array, model: str) -> Array:
    """The 3 × 3 matrix of the unknowns that `_design` orders."""
    matrix = translation(*solution[:2])
    if model == "rigid":
        matrix[:2, :2] += [[0, -solution[2]], [solution[2], 0]]
    elif model != "translation":
        matrix[:2, :2] += solution[2:6].reshape(2, 2)
    if model == "homography":
        matrix[2, :2] = solution[6:]
    return matrix


def _least_median(design: Array, moves: Array, with_rotation: bool) -> Array:
    """The shift and rotation of least median error, which half of the points may contradict."""
    trials = [np.append(np.median(moves, axis=0), 0)]
    pairs = list(combinations(range(len(moves)), 2)) if with_rotation else []
    for pair in map(list, pairs[:: 1 + len(pairs) // _TRIALS]):
        trials.append(np.linalg.lstsq(design[pair].reshape(4, 3), moves[pair].ravel())[0])
    errors = np.linalg.norm(design @ np.transpose(trials) - moves[..., None], axis=1)
    return np.asarray(trials[np.median(errors, axis=0).argmin()])
