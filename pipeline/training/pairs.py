"""Training pairs: what the product's own final pass makes of a case, and the truth."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from ...stages.estimate.search import ShortSearch, short_search
from ...stages.final.deconvolve import Deconvolve, deconvolve
from ...stages.learned.features import CONDITIONS, PLANES, Tones, features_of
from ...stages.model import Array, Frames, Inputs, Patches, Source, label_psfs
from ...stages.model.inputs import Stated
from ...stages.model.patch import channels_of
from ...stages.model.psf_estimate import Origin, PsfEstimate
from ...stages.model.sampling import cut_patches
from ...stages.operators.kernels import extent, resized
from ...stages.prepare.load import Load, load
from ...stages.prepare.tone import Tone, tone
from ...stages.select.model_error import ModelError, model_error
from ..simulation.blurs import between
from ..simulation.cameras import Camera
from ..simulation.estimates import registered
from .cases import SIDE, Case, random_case

PAIR = np.dtype(
    [
        ("planes", "f2", (SIDE, SIDE, PLANES)),
        ("conditions", "f2", (SIDE // 2, SIDE // 2, CONDITIONS)),
        ("contrast", "f2", (SIDE, SIDE, 1)),
        ("wanted", "f2", (SIDE, SIDE, 3)),
        ("colours", "f4", (1, 1, 3)),
        ("frame_error", "f4"),
        ("classical_error", "f4"),
        ("situation", "U10"),
    ]
)
"""`wanted` is the truth less the classical result, and `colours` is 1 for each of its planes that
the picture has. The errors are mean squares."""

_UNDER_ONE_PSF = "shaken", "burst", "unfocused", "exact"
_DRIFT = 16  # a Gaussian σ, in pixels
# As in the refinement that ends the default search.
_REFIT = {
    "h_step": {
        "use": "significant",
        "threshold": 1.5,
        "curvature": 0.3,
        "smoothness": 0.008,
        "ridge": 0.02,
    },
    "levels": 1,
    "prune": 0.008,
}


def make_pair(photos: Sequence[Path], rng: Generator) -> Array:
    """One record of the type `PAIR`."""
    situation, camera, case = random_case(photos, rng)
    frames = _loaded(camera, case, rng)
    whole = slice(0, frames.shape[1]), slice(0, frames.shape[2])
    patches = cut_patches(frames, [whole])
    estimate = _believed(case, patches, rng)
    psf, exact = estimate.psfs, case.source == "exact"
    frames = model_error(
        frames,
        patches,
        estimate,
        ModelError.model_validate({}),
        given=psf if exact else None,
    )
    # The product assumes a larger error in a larger picture.
    frames = frames.recorded(model_error=frames.recording.model_error * rng.uniform(0.9, 1.45))
    window = frames.window(*whole)
    classical = Deconvolve.model_validate({"keep_sharp": False, "data_term": "gaussian"})
    restored = deconvolve(window, psf, classical).values
    window["strength"] = window["strength"] * _trust(case, rng)
    features = features_of(window, restored, [(*whole, 1, psf.values[0])])
    # A sharp part is to stay as the camera gave it. An estimated PSF takes in the sharpening.
    truth = camera.truth(case.sharp, sharpened=situation not in _UNDER_ONE_PSF)
    truth = np.moveaxis(truth, -1, 0) * (2**camera.bits - 1)
    wanted = Tones.of(window).encode(frames.recording.to_working(truth, 0)) - features.classical
    frame = Tones.of(window).encode(window["value"].values[0]) - features.classical
    # Blur moves light only a short way, so the network is not taught to change wide areas' tones.
    drift = wanted if situation in _UNDER_ONE_PSF else wanted - frame
    wanted = wanted - ndimage.gaussian_filter(drift, _DRIFT, axes=(1, 2), truncate=2.5)

    # Pixels near a border are rarer in real pictures than in these small ones.
    room = (frames.shape[1] - SIDE) // 2
    top, left = 2 * (room * rng.triangular(0, 0.5, 1, 2)).round().astype(int)
    inside = np.s_[:, top : top + SIDE, left : left + SIDE]
    pair = np.zeros((), PAIR)
    pair["planes"] = np.moveaxis(features.planes[inside], 0, -1)
    halved = features.conditions[:, top // 2 :, left // 2 :][:, : SIDE // 2, : SIDE // 2]
    pair["conditions"] = np.moveaxis(halved, 0, -1)
    pair["contrast"][..., 0] = features.contrast[inside[1:]]
    pair["wanted"][..., : len(wanted)] = np.moveaxis(wanted[inside], 0, -1)
    pair["colours"][..., : len(wanted)] = 1
    pair["frame_error"] = np.square(wanted - frame)[inside].sum(0).mean()
    pair["classical_error"] = np.square(wanted[inside]).sum(0).mean()
    pair["situation"] = situation
    return pair


def _loaded(camera: Camera, case: Case, rng: Generator) -> Frames:
    samples = [np.moveaxis(camera.record(light, rng), -1, 0) for light in case.blurred]
    stated = Stated(response_curve=camera.lossy, lossy=camera.lossy)
    inputs = Inputs(
        tuple(Source.of(each, "frame") for each in samples), len(samples[0]) == 3, stated
    )
    # The product undoes a tone curve only if it has a PSF to test it with, and not always then.
    undone = case.source != "none" and rng.random() < (0.8 if camera.lossy else 0.55)
    curve = Tone.model_validate({"gamma": camera.gamma if undone else 1})
    frames = tone(load(inputs, Load.model_validate({})), curve)
    # The range is that of a whole picture, of which a case is a small part.
    recording = frames.recording
    scale = np.minimum(recording.scale, rng.uniform(1, 1.5 if rng.random() < 0.85 else 4))
    share = scale / recording.scale
    black = np.minimum(recording.black * share + (1 - share) * rng.random(), 0)
    # Noise that is not white has no one level, so the network must not rely on the measured one.
    white = not (camera.mosaic or camera.quality or camera.zoom > 1)
    louder = 1 if white or rng.random() < 0.4 else between(1, 2.5, rng)
    return frames.recorded(scale=scale, black=black, sigma=louder * recording.sigma)


def _believed(case: Case, patches: Patches, rng: Generator) -> PsfEstimate:
    kernels = _stacked(case.kernels)
    if case.true_kernels:
        settings = ShortSearch.model_validate(_REFIT | {"iterations": int(rng.integers(2, 7))})
        found = short_search(channels_of(patches)[0], kernels, settings)
        kernels = _stacked(list(map(registered, found[:, 0], case.true_kernels)))
    origins = {"exact": Origin.GIVEN, "parametric": Origin.PARAMETRIC}
    return PsfEstimate.of(label_psfs(kernels[None]), origins.get(case.source, Origin.SEARCHED))


def _stacked(kernels: Sequence[Array]) -> Array:
    """(frame, 1, dy, dx), on the smallest support that holds them."""
    size = max(extent(kernel, lost=1e-4) for kernel in kernels)
    return np.array([[resized(kernel, size)] for kernel in kernels], np.float32)


def _trust(case: Case, rng: Generator) -> float:
    """The share of a PSF that the judge would let through. It doubts a bad one more often."""
    judged = case.source in ("free", "parametric") and len(case.kernels) == 1
    return rng.uniform(0.5, 1) if judged and rng.random() < 0.03 + 0.1 * case.severity else 1
