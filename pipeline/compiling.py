"""Compiling the slowest loops in a second process, while a first run starts and estimates.

A thread would not do: numba compiles one function at a time, and holds the GIL for half of it.
"""

import atexit
import gc
import subprocess
import sys
from contextlib import suppress

import numpy as np

from ..stages.operators import block_dct, fourier, vector_fft
from ..stages.operators.compiled import awaits_compiling


def is_first_run() -> bool:
    return awaits_compiling(block_dct)


def compile_beside() -> None:
    """Start the process, which hands its code over through the cache, and ends with this one."""
    with suppress(OSError):
        # -P keeps a user's files in the working folder from being imported.
        command = [sys.executable, "-P", "-m", __name__]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        atexit.register(process.wait)
        atexit.register(process.kill)


def compile_slowest() -> None:
    """Call the loops on tiny arrays, in the order in which a run needs them.

    The run itself compiles the smaller ones meanwhile.
    """
    pixels = np.zeros((1, 8, 8), np.float32)
    spectrum = fourier.forward(pixels)
    vector_fft.solve_in_place(pixels, spectrum, np.ones(spectrum.shape))
    block_dct.shrink_blocks(pixels[0], 1, block_dct.grid_offsets(1, 0))


if __name__ == "__main__":
    gc.disable()  # the process is short-lived, and the compiler makes many objects
    compile_slowest()
