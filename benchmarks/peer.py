"""The peer: 30 iterations of scikit-image's Richardson–Lucy, in single precision."""

import argparse
from pathlib import Path

import numpy as np
import tifffile
from pictures import as_counts, read_tiff
from skimage import restoration

ITERATIONS = 30


def richardson_lucy(frame: np.ndarray, psf: np.ndarray) -> np.ndarray:
    if frame.ndim == 3:
        return np.dstack([richardson_lucy(plane, psf) for plane in np.moveaxis(frame, 2, 0)])
    # Without a mirrored margin its borders ring, which would flatter unsmear.
    margin = max(psf.shape)
    mirrored = np.pad(frame.astype(np.float32), margin, mode="symmetric")
    # The guard against division by zero costs time, so it is used only after a divergence.
    for guard in (None, 1e-5):
        result = restoration.richardson_lucy(mirrored, psf, ITERATIONS, filter_epsilon=guard)
        result = result[margin:-margin, margin:-margin]
        if abs(result.mean() / frame.mean() - 1) < 0.05:
            break
    return result


def on_stack(photons: np.ndarray, psf: np.ndarray) -> np.ndarray:
    margins = np.array(psf.shape) // 4
    mirrored = np.pad(photons.astype(np.float32), margins[:, None], mode="symmetric")
    result = restoration.richardson_lucy(mirrored, psf, ITERATIONS, clip=False, filter_epsilon=1e-5)
    return result[tuple(slice(margin, -margin) for margin in margins)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("frame", "psf", "out"):
        parser.add_argument(name, type=Path, help="a TIFF file")
    parser.add_argument("--stack", action="store_true", help="the frame is photons (z, y, x)")
    given = parser.parse_args()
    kernel = tifffile.imread(given.psf)
    if given.stack:
        tifffile.imwrite(given.out, on_stack(tifffile.imread(given.frame), kernel))
    else:
        tifffile.imwrite(given.out, as_counts(richardson_lucy(read_tiff(given.frame), kernel)))
