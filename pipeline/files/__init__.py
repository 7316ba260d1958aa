"""Picture files: reading them by window, and writing results and PSFs with their metadata."""

from .atomic import replacing
from .cache import release_pixels
from .fingerprints import fingerprint
from .halving import halved
from .items import Item, at_home, is_picture, paths_of, pictures_in
from .masks import open_mask
from .metadata import Metadata
from .psf_reading import read_psfs
from .psf_writing import check_psf_output, write_psfs
from .stack import Stack, open_frames
from .writers import PICTURE_SUFFIXES, Pixels, check_output, write_picture

__all__ = [
    "PICTURE_SUFFIXES",
    "Item",
    "Metadata",
    "Pixels",
    "Stack",
    "at_home",
    "check_output",
    "check_psf_output",
    "fingerprint",
    "halved",
    "is_picture",
    "open_frames",
    "open_mask",
    "paths_of",
    "pictures_in",
    "read_psfs",
    "release_pixels",
    "replacing",
    "write_picture",
    "write_psfs",
]
