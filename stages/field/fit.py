"""Turning PSFs that were estimated patch by patch into one consistent field."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from .. import journal
from ..blind.patch import Patch, channels_of
from ..blind.pyramid import rescaled_kernels
from ..fourier import gradient_power, power, transfer
from ..interpolation import nodes_of
from ..kernels import centroid, extent, normalised, pruned, resized
from ..ports import Array, Patches, Psfs, centres_of, label_psfs
from ..registry import Parameters, stage
from .models import FieldModel, canvas_for, shake_model, smooth_model
from .testimony import Testimony, Witnesses, quartered, whole_patches

_MOST_NODES = 17
_MARGIN = 6  # around the typical patch's PSF, for tails that it missed
_COSTS = (8e-3, 4e-4)  # of an edge pixel, in the first and the last turn
_TRIAL_TURNS = 3
_SHAKE_BONUS = 0.05  # the smooth model is the freer, so it must fit clearly better
_LEAST_ROLL = 2.7
_TIE = 0.02  # of the mean strength: holds a PSF where its patch says nothing
_BLANK = 0.1  # of the mean strength
_SMOOTHNESS = 0.1


class FitField(Parameters):
    shake: bool | None = Field(
        None, description="Model the field as camera shake, or else only as changing smoothly."
    )
    turns: int = Field(
        12, ge=_TRIAL_TURNS, description="Alternations of the model with all patches."
    )


@stage("fit-field")
def fit_field(patches: Patches, psf: Psfs, settings: FitField) -> Psfs:
    """Fit a model with few degrees of freedom to the patches' PSFs, then to the patches.

    Blank patches and outliers have little say, so they take their PSFs from the others. Every
    PSF of the first frame has its centroid at the origin, so the picture neither tears nor warps.
    """
    rows, columns = (
        np.linspace(0, side - 1, min(2 * len(line) + 3, _MOST_NODES))
        for side, line in zip(patches.attrs["picture_shape"], nodes_of(psf), strict=True)
    )
    nodes = np.array([(y, x) for y in rows for x in columns])
    typical = np.quantile([extent(kernels, lost=0.03) for kernels in psf.values], 0.75)
    size = int(min(typical + 2 * _MARGIN, patches.sizes["y"] / 2, patches.sizes["x"] / 2)) | 1
    fields = []
    for channel in range(psf.sizes["c"]):
        parts = [channels_of(patches, index)[channel] for index in range(psf.sizes["patch"])]
        kernels = _anchored(normalised(resized(psf.values[:, :, channel], size)))
        model = _best_model(parts, kernels, psf, settings)
        fields.append(_anchored(pruned(model.kernels(nodes), 0.01)))
    field = np.stack(fields, axis=2)
    return label_psfs(resized(field, extent(field)), nodes, psf["frame"].values)


def _best_model(patches: list[Patch], kernels: Array, psf: Psfs, settings: FitField) -> FieldModel:
    """Give both models a few turns, and the better one the rest."""
    frames, size = kernels.shape[1], kernels.shape[-1]
    costs = np.geomspace(*_COSTS, settings.turns)
    heard = whole_patches(patches, centres_of(psf), size).hear(kernels, costs[0])
    ys, xs = nodes_of(psf)
    blank = {
        True: shake_model(heard.places, frames, size),
        False: smooth_model(heard.places, (len(ys), len(xs)), np.median(kernels, axis=0)),
    }
    witnesses = quartered(patches, centres_of(psf), size)
    tried = {
        shake: _alternated(
            _following(blank[shake], kernels, heard), witnesses, costs[:_TRIAL_TURNS]
        )
        for shake in (blank if settings.shake is None else [settings.shake])
    }
    journal.trace("energy of the models", (energy for _, energy in tried.values()))
    # Without roll, the shake model is one PSF, and cannot be why the blur changes.
    rolling = True in tried and tried[True][0].roll() > _LEAST_ROLL
    shake = min(tried, key=lambda kind: tried[kind][1] - kind * (_SHAKE_BONUS if rolling else -1))
    journal.choose("shake", shake)
    return _alternated(tried[shake][0], witnesses, costs[_TRIAL_TURNS:])[0]


def _following(model: FieldModel, kernels: Array, heard: Testimony) -> FieldModel:
    """The model fitted to the patches' own kernels, whatever the outliers among them."""
    small = canvas_for(kernels.shape[-1])
    # Each patch found its own origin, so fine detail is not compared.
    strength = heard.strength * np.exp(-gradient_power(*small))
    seen, say = transfer(kernels, small), np.ones(len(kernels))
    for _ in range(3):
        weighted = replace(heard, strength=strength * say[:, None, None], slope=np.zeros(()))
        model = _stepped(model, weighted, seen)
        misses = power(transfer(model.kernels(heard.places), small) - seen).sum(1)
        error = (strength * misses).sum((1, 2)) / (strength * power(seen).sum(1)).sum((1, 2))
        say = 1 / (1 + (error / (2 * np.median(error) + 1e-9)) ** 2)
    return model


def _alternated(model: FieldModel, witnesses: Witnesses, costs: Array) -> tuple[FieldModel, float]:
    places, energy = witnesses.centres, np.inf
    for cost in costs:
        kernels = model.kernels(places)
        heard = witnesses.hear(kernels, float(cost))
        spectra = transfer(kernels, canvas_for(kernels.shape[-1]))
        model, places, energy = _stepped(model, heard, spectra), heard.places, heard.energy
    return model, energy


def _stepped(model: FieldModel, heard: Testimony, spectra: Array) -> FieldModel:
    """Fit the model to kernels' spectra (place, frame, ky, kx), moved along the slope."""
    firmness = heard.strength.mean((1, 2), keepdims=True)
    tie, resting = np.full_like(firmness, _TIE * firmness.mean()), spectra
    if not model.one_path:  # nothing else holds a blank area's PSFs, so its neighbours do
        tie += firmness.mean() / (1 + (firmness / (_BLANK * firmness.mean())) ** 2)
        distances = np.linalg.norm(heard.places[:, None] - heard.places, axis=2)
        shares = firmness.ravel() / (1 + distances / (0.1 * distances.max() + 1)) ** 4
        resting = np.tensordot(shares / shares.sum(1, keepdims=True), spectra, 1)
    fineness = (gradient_power(*canvas_for(model.parts.shape[-1])) / 4) ** 2
    strength = heard.strength + tie + _SMOOTHNESS * firmness * fineness
    pull = heard.strength[:, None] * spectra + heard.slope + tie[:, None] * resting
    return model.fitted(heard.places, strength, pull).tidied(heard.places)


def _anchored(field: Array) -> Array:
    """Kernels (place, frame, dy, dx), each place's moved to centre the first frame's."""
    return np.stack([rescaled_kernels(k, 1, k.shape[-1], centroid(k[0])) for k in field])
