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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("frame", "psf", "out"):
        parser.add_argument(name, type=Path, help="a TIFF file")
    paths = parser.parse_args()
    restored = richardson_lucy(read_tiff(paths.frame), tifffile.imread(paths.psf))
    tifffile.imwrite(paths.out, as_counts(restored))
