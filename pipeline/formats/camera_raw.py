"""A camera's raw file, developed by LibRaw into linear light: no curve, no sharpening."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ...stages.model import Array
from .base.cache import decoded_whole
from .base.exif import Exif, exif_of_tiff
from .base.format import Format
from .base.libraries import library
from .base.metadata import Metadata
from .base.raster import Location, Raster

_ORIENTATIONS = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}
"""The EXIF orientation for each of LibRaw's flips."""
_D65, _SRGB_PRIMARIES = (0.3127, 0.329), (0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
_SUFFIXES = "3fr arw cr2 cr3 crw dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srw"


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    rawpy = library("rawpy", location.name, "a camera's raw file")
    try:
        with location.path.open("rb") as stream, rawpy.imread(stream) as raw:
            yield raw
    except rawpy.LibRawError as error:
        cause = error.args[0] if error.args else "LibRaw does not know it"
        raise ValueError(cause.decode() if isinstance(cause, bytes) else cause) from error


def open_raw(location: Location) -> Raster:
    with _opened(location) as raw:
        sizes, colour = raw.sizes, raw.num_colors > 1
    with location.path.open("rb") as stream:
        start = stream.read(4)
        stream.seek(0)
        exif = exif_of_tiff(stream) if start in (b"II*\0", b"MM\0*") else Exif()
    shape = sizes.height, sizes.width, 3 if colour else 1
    # Pixels that are oblong, or set diagonally as in some of Fujifilm's sensors, are resampled.
    if sizes.pixel_aspect != 1 or sizes.height > sizes.raw_height:
        shape = _develop(location).shape
    metadata = Metadata(
        colour=colour, camera_raw=True, gamma=1, icc=_linear_profile(colour), exif=exif.upright
    )
    orientation = _ORIENTATIONS.get(sizes.flip, 1)
    return decoded_whole(
        location.name, partial(_develop, location), shape, 16, metadata, orientation
    )


def _develop(location: Location) -> Array:
    """Demosaic with the camera's white balance. The black level becomes 0, the white 65535."""
    with _opened(location) as raw:
        pixels = raw.postprocess(
            gamma=(1, 1),
            output_bps=16,
            no_auto_bright=True,
            adjust_maximum_thr=0,
            use_camera_wb=True,
            user_flip=0,
        )
    return np.atleast_3d(pixels)


def _linear_profile(colour: bool) -> bytes:
    from imagecodecs import cms_profile

    if not colour:
        return bytes(cms_profile("gray", whitepoint=_D65, gamma=1.0))
    return bytes(cms_profile("rgb", whitepoint=_D65, primaries=_SRGB_PRIMARIES, gamma=1.0))


FORMATS = (
    Format(
        "camera raw",
        tuple(f".{suffix}" for suffix in _SUFFIXES.split()),
        rb"II\*\0....CR|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0",
        open_raw,
        by_suffix=True,
        twinned=True,
    ),
)
