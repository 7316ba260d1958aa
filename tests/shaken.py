"""Small blurred pictures whose sharp content is known."""

import numpy as np
from scipy import ndimage, signal
from unsmear.stages.inputs import ArraySource, Inputs
from unsmear.stages.prepare.load import Load, load


def scene(rows, columns=None, seed=0):
    """Discs of all sizes that hide each other: it has a photograph's edges and spectrum."""
    rng, shape = np.random.default_rng(seed), (rows, columns or rows)
    picture = np.full(shape, 0.5)
    count = shape[0] * shape[1] // 60
    for radius in np.sort(3 / np.sqrt(rng.uniform(0.004, 1, count)))[::-1]:
        y, x = rng.uniform(0, shape)
        box = tuple(slice(max(int(at - radius) - 1, 0), int(at + radius) + 2) for at in (y, x))
        ys, xs = np.arange(shape[0])[box[0], None], np.arange(shape[1])[box[1]]
        cover = np.clip(radius - np.hypot(ys - y, xs - x) + 0.5, 0, 1)
        picture[box] += cover * (rng.uniform(0.1, 0.9) - picture[box])
    return picture


def shake(seed, span=9, size=15):
    """A curved trail with its centroid at the origin."""
    rng = np.random.default_rng(seed)
    path = ndimage.gaussian_filter1d(rng.normal(size=(2, 400)), 25).cumsum(1)
    path -= path.mean(1, keepdims=True)
    return trail(path * span / np.ptp(path, axis=1).max(), size)


def trail(path, size):
    shares = np.maximum(1 - np.abs(path[..., None] - (np.arange(size) - size // 2)), 0)
    kernel = shares[0].T @ shares[1]
    return kernel / kernel.sum()


def blurred(picture, kernel, noise=0.003, seed=0):
    margins = [((n - 1) // 2, n // 2) for n in kernel.shape]
    clean = signal.fftconvolve(np.pad(picture, margins, "symmetric"), kernel, "valid")
    return clean + noise * np.random.default_rng(seed).normal(size=picture.shape)


def pair(sharp, noise=0.003):
    return [blurred(sharp, shake(seed), noise, seed) for seed in (1, 2)]


def psnr(picture, truth, border=0):
    error = np.squeeze(picture) - truth
    inner = error[..., border:-border, border:-border] if border else error
    return -10 * np.log10(np.mean(inner**2))


def loaded(*pictures, **facts):
    sources = tuple(
        ArraySource(p[None] if p.ndim == 2 else p, f"frame {k}") for k, p in enumerate(pictures)
    )
    return load(Inputs(sources, **facts), Load())


def choices(result):
    """What a run found from the data, by table and name."""
    stages = result.attrs["record"]["stages"]
    return {f"{s['table']}.{name}": value for s in stages for name, value in s["choices"].items()}
