"""The PSF from the stars or beads in the picture."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Self

import numpy as np
from pydantic import Field
from scipy import ndimage

from .. import journal
from ..model import Array, Frames, Parameters, Window, label_psfs, stage
from ..model.psf_estimate import Origin, PsfEstimate
from ..operators.arrays import Shape
from ..operators.boxes import spread_boxes
from ..operators.kernels import centroid, normalised, resized
from ..operators.resampling import rescaled_kernels
from ..scores.whittle import bin_means
from .peaks import cut_out, find_peaks

_BOX, _BOXES = 512, 3
_MIN_POINTS, _MIN_SHARE = 5, 0.4
_MAX_MISFIT = 0.05  # of a point's energy, beyond its noise
_SIZE_SCATTER = 0.06  # points are all as wide as the PSF; cells are not
_PIXEL_PHASE = 0.1  # px²: a narrow point looks wider when it falls between pixels
_DEGREE_PENALTY, _NODES = 0.08, 5
_TARGET_SIGMA = 0.7  # the width of a restored point, in pixels


class PointPsf(Parameters):
    enabled: bool = Field(True, description="Set to false if the picture's dots are not points.")


@dataclass(frozen=True)
class _Cutouts:
    """Cut-outs (point, frame, dy, dx) around peaks, and the variance of each pixel.

    `places` run from −1 to 1 across the picture. `scale` is the typical Gaussian σ, in pixels.
    """

    values: Array
    variances: Array
    places: Array
    scale: float

    def only(self, chosen: Array) -> Self:
        return replace(
            self,
            values=self.values[chosen],
            variances=self.variances[chosen],
            places=self.places[chosen],
        )

    @property
    def distance(self) -> Array:
        """(dy, dx): each pixel's distance from the centre."""
        radius = self.values.shape[-1] // 2
        return np.asarray(np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]))


@stage("point-psf")
def point_psf(frames: Frames, settings: PointPsf) -> PsfEstimate | None:
    """Average the stars or beads of a picture of counts; give nothing if it has too few.

    They must all have one shape, which may change smoothly across the picture. The PSF leaves a
    point as a Gaussian of 0.7 px, since a narrower one could not lie between pixels without rings
    (Magain, Courbin and Sohy 1998).
    """
    if not settings.enabled or not frames.recording.counts[0].all():
        return None
    boxes = spread_boxes(frames.shape, _BOX, _BOXES, overlap=0.5)
    windows = [frames.window(*box) for box in boxes]
    fields, counts = [], []
    for c in range(frames.shape[0]):
        cutouts = _cutouts_of([window.isel(c=c) for window in windows], frames.shape[1:])
        points = None if cutouts is None else _point_sources(cutouts)
        if points is None:
            return None
        fields.append(_kernels(points))
        counts.append(len(points.values))
    size, nodes = max(field.shape[-1] for field in fields), max(map(len, fields))
    kernels = np.stack(
        [np.broadcast_to(resized(f, size), (nodes, f.shape[1], size, size)) for f in fields], 2
    )
    journal.choose("points", counts)
    journal.notice(
        f"the PSF is taken from {min(counts)} stars or beads. "
        "If they are not points, add --set point-psf.enabled=false."
    )
    centres = (_nodes() + 1) / 2 * (np.array(frames.shape[1:]) - 1) if nodes > 1 else None
    return PsfEstimate.of(label_psfs(kernels, centres, frames.usable), Origin.POINT_SOURCES)


def _cutouts_of(windows: list[Window], shape: Shape) -> _Cutouts | None:
    """Cut out the peaks whose width is near the 40th percentile; None if they are too few."""
    dark, gain = (windows[0][name].values for name in ("dark_variance", "gain"))
    dark, count = np.maximum(dark, windows[0]["channel_noise"].values ** 2 / 2), len(dark)
    found = [
        find_peaks(
            w["value"].values.mean(0),
            np.asarray(w["valid"].values.all(0)),
            dark.mean() / count,
            gain.mean() / count,
        )
        for w in windows
    ]
    scales, strengths = (
        np.concatenate([getattr(f, name) for f in found]) for name in ("scales", "strengths")
    )
    if len(scales) < _MIN_POINTS:
        return None
    scale = float(
        np.quantile(scales, 0.4, weights=np.minimum(strengths - 4.5, 30), method="inverted_cdf")
    )
    radius, cutouts, taken = math.ceil(min(5 * scale + 4, 3 * scale + 10)), [], set()
    for window, peaks in zip(windows, found, strict=True):
        value, corner = window["value"].values, np.array([window["y"][0], window["x"][0]])
        valid = window["valid"].values & (value < window["ceiling"].values[:, None, None])
        for place in peaks.places[np.abs(np.log(peaks.scales / scale)) < 0.7]:
            if tuple(place + corner) not in taken and (
                cut := cut_out(value, valid, place, scale, radius)
            ):
                taken.add(tuple(place + corner))
                light = np.maximum(
                    ndimage.uniform_filter(cut[0], 3, axes=(1, 2)) + cut[2][:, None, None], 0
                )
                variance = np.where(cut[1], dark[:, None, None] + gain[:, None, None] * light, 1e20)
                cutouts.append((cut[0], variance, 2 * (place + corner) / np.subtract(shape, 1) - 1))
    if len(cutouts) < _MIN_POINTS:
        return None
    values, variances, places = map(np.array, zip(*cutouts, strict=True))
    return _Cutouts(values, variances, places, scale)


def _point_sources(cutouts: _Cutouts) -> _Cutouts | None:
    """The cut-outs that share one shape; None if they are few, or their widths scatter."""
    core, kept = cutouts.distance <= 2.5 * cutouts.scale + 1, np.ones(len(cutouts.values), bool)
    values, variances = cutouts.values[..., core], cutouts.variances[..., core]
    known = variances < 1e19
    for _ in range(3):
        degree = 2 if kept.sum() >= 40 else 1 if kept.sum() >= 15 else 0
        shapes = np.tensordot(
            _monomials(cutouts.places, degree), _fit(cutouts.only(kept), degree)[0], 1
        )
        model = _with_fitted_flux(shapes[..., core], values, known)
        energy, noise = (np.sum(a * known, (1, 2)) for a in (model**2, variances))
        excess = np.sum((values - model) ** 2 * known, (1, 2)) - noise * (
            1 + 3 * np.sqrt(2 / core.sum())
        )
        kept = excess < _MAX_MISFIT * energy
        if kept.sum() < max(_MIN_POINTS, _MIN_SHARE * len(kept)):
            return None
    sizes, errors = _relative_widths(cutouts, shapes)
    precise = errors <= np.sort(errors)[max(len(errors) // 2, _MIN_POINTS - 1)]
    sizes, errors = sizes[precise], errors[precise]  # faint points were found where noise helped
    deviations = np.abs(sizes - np.median(sizes)) / np.hypot(
        errors, max(_SIZE_SCATTER, _PIXEL_PHASE / cutouts.scale**2)
    )
    return cutouts.only(kept) if np.median(deviations) < 0.8 else None


def _with_fitted_flux(shapes: Array, values: Array, known: Array) -> Array:
    """Shapes (point, frame, pixel), each times the flux that fits its point best."""
    fluxes = np.sum(shapes * values * known, (1, 2)) / (np.sum(shapes**2 * known, (1, 2)) + 1e-30)
    return np.asarray(fluxes[:, None, None] * shapes)


def _relative_widths(cutouts: _Cutouts, shapes: Array) -> tuple[Array, Array]:
    """By what fraction each point is wider than its model shape, and the standard errors."""
    core = cutouts.distance <= 2.5 * cutouts.scale + 1
    smooth = ndimage.gaussian_filter(shapes, cutouts.scale / 3, axes=(2, 3))
    offsets = np.indices(core.shape) - len(core) // 2
    widening = -sum(offset * np.gradient(smooth, axis=2 + k) for k, offset in enumerate(offsets))
    design = np.stack([shapes, widening], -1)[:, :, core].reshape(len(shapes), -1, 2)
    values, variances = (
        a[..., core].reshape(len(shapes), -1) for a in (cutouts.values, cutouts.variances)
    )
    solver = np.linalg.pinv(design * (variances < 1e19)[..., None])
    fluxes, changes = np.einsum("pkn,pn->kp", solver, values)
    errors = np.sqrt(np.sum(solver[:, 1] ** 2 * variances * (variances < 1e19), 1))
    return changes / (np.abs(fluxes) + 1e-30), errors / (np.abs(fluxes) + 1e-30)


def _monomials(places: Array, degree: int) -> Array:
    """(place, term): the monomials in y and x up to `degree`."""
    y, x = places.T
    return np.stack([y**i * x**j for i in range(degree + 1) for j in range(degree + 1 - i)], 1)


def _fit(cutouts: _Cutouts, degree: int) -> tuple[Array, Array]:
    """Fit each pixel of the PSF as a polynomial in the position; also give its variance.

    The coefficients are (term, frame, dy, dx). The fit is robust against neighbouring sources.
    """
    values, terms = cutouts.values, _monomials(cutouts.places, degree)
    fluxes = np.maximum(values[..., cutouts.distance <= 2 * cutouts.scale + 1].sum(2).mean(1), 1e-9)
    shapes = values / fluxes[:, None, None, None]
    model = np.median(shapes, axis=0)[None]
    # A floor on the relative error keeps the brightest point from dominating the fit.
    variances = (
        cutouts.variances / fluxes[:, None, None, None] ** 2
        + (0.03 * model) ** 2
        + (0.001 * model.max()) ** 2
    )
    for _ in range(4):
        weights = 1 / (variances + (shapes - model) ** 2 / 9)
        normal = np.einsum("pi,pj,p...->...ij", terms, terms, weights, optimize=True)
        normal += 1e-3 * normal[..., :1, :1] * np.diag(np.arange(terms.shape[1]) > 0)
        target = np.einsum("pi,p...->...i", terms, weights * shapes)
        polynomials = np.moveaxis(np.linalg.solve(normal, target[..., None])[..., 0], -1, 0)
        model = np.tensordot(terms, polynomials, 1)
    return polynomials, 1 / weights.sum(0)


def _nodes() -> Array:
    """(node, 2): the grid on which a field of PSFs is given, from −1 to 1."""
    return np.array(list(product(np.linspace(-1, 1, _NODES), repeat=2)))


def _kernels(points: _Cutouts) -> Array:
    """The PSFs (node, frame, dy, dx): one, or a field if cross-validation favours that."""
    degree = min(
        (d for d, least in ((0, 0), (1, 16), (2, 40)) if len(points.values) >= least),
        key=partial(_cross_validated, points),
    )
    polynomials, variance = _fit(points, degree)
    places = (
        _nodes().clip(points.places.min(0), points.places.max(0)) if degree else np.zeros((1, 2))
    )
    shapes = np.tensordot(_monomials(places, degree), polynomials, 1)
    shapes = _denoised(shapes, variance * len(polynomials), points)
    kernels = _without_gaussian(normalised(shapes), min(_TARGET_SIGMA, 0.6 * points.scale))
    return np.stack(
        [rescaled_kernels(k, 1, k.shape[-1], centroid(k[0])) if len(k) > 1 else k for k in kernels]
    )


def _cross_validated(points: _Cutouts, degree: int) -> float:
    """The log misfit in two-fold cross-validation, plus a penalty on the degree."""
    core, halves, misfits = (
        points.distance <= 2.5 * points.scale + 1,
        np.arange(len(points.values)) % 2 == 0,
        [],
    )
    if len(halves) < 16:
        return 0
    for fitted, tested in (
        (points.only(halves), points.only(~halves)),
        (points.only(~halves), points.only(halves)),
    ):
        shapes = np.tensordot(_monomials(tested.places, degree), _fit(fitted, degree)[0], 1)[
            ..., core
        ]
        values, variances = tested.values[..., core], tested.variances[..., core]
        model = _with_fitted_flux(shapes, values, variances < 1e19)
        misfits += np.mean(
            (values - model) ** 2 / (variances + (0.02 * model.max((1, 2), keepdims=True)) ** 2),
            (1, 2),
        ).tolist()
    return float(np.mean(np.log(misfits))) + _DEGREE_PENALTY * degree


def _denoised(shapes: Array, variance: Array, points: _Cutouts) -> Array:
    """Shrink the shapes toward their radial profile, by a local Wiener gain."""
    rings = np.round(points.distance).astype(int)
    fine = np.round(points.distance * 2).astype(int)
    denoised = np.empty_like(shapes)
    for node, frame in np.ndindex(shapes.shape[:2]):
        shape, noise = shapes[node, frame], bin_means(variance[frame], rings)
        radial = bin_means(shape, fine)
        signal = np.maximum(ndimage.gaussian_filter((shape - radial) ** 2, 1.5) - 1.3 * noise, 0)
        denoised[node, frame] = radial + (shape - radial) * signal / (signal + noise)
        # The wings end at the first ring whose mean is not positive.
        dark = (bin_means(shape, rings) <= 0) & (rings > points.scale)
        denoised[node, frame] *= rings < rings[dark].min(initial=len(rings) // 2 + 1)
    return denoised


def _without_gaussian(shapes: Array, sigma: float) -> Array:
    """Deconvolve the shapes by a Gaussian of `sigma` pixels, with Richardson–Lucy iterations."""
    blurred, kernels = (
        partial(ndimage.gaussian_filter, sigma=sigma, axes=(-2, -1), mode="constant"),
        shapes,
    )
    for _ in range(20):
        kernels = kernels * blurred(shapes / np.maximum(blurred(kernels), 1e-12))
    return normalised(kernels)
