"""Arrays in and arrays out, through the same runs as `restore`."""

from .functions import deconvolve, estimate_psf

__all__ = ["deconvolve", "estimate_psf"]
