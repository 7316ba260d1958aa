"""One reader for each format. A file's first bytes choose it, whatever the suffix says."""

import logging

from ....stages.errors import InputError
from ..items import Location
from ..raster import Raster, blaming

_FORMATS = "PNG, JPEG, BMP, WebP, TIFF, FITS, NumPy and Zarr"
_CAMERA_RAW = (".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw")

# They log harmless oddities of files; what matters becomes a message of ours.
for _library in ("tifffile", "imagecodecs"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def open_file(location: Location) -> Raster:
    """Read a header. Each reader is imported on use, because its library is slow to load."""
    with blaming(location.name):
        if location.path.is_dir():
            from .zarr import open_zarr

            return open_zarr(location)
        if location.path.suffix.lower() in _CAMERA_RAW:
            raise InputError(
                f"{location.name} is a camera's raw file. Develop it into a 16-bit TIFF first, "
                "with no sharpening."
            )
        with location.path.open("rb") as stream:
            return _open_by_signature(location, stream.read(16))


def _open_by_signature(location: Location, start: bytes) -> Raster:
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        from .tiff import open_tiff

        return open_tiff(location)
    gzipped = start.startswith(b"\x1f\x8b") and ".f" in location.path.name.lower()
    if start.startswith(b"SIMPLE") or gzipped:
        from .fits import open_fits

        return open_fits(location)
    if location.part is not None:
        raise InputError(f"{location.name}: only TIFF and FITS files have parts to choose from.")
    if start.startswith(b"\x93NUMPY"):
        from .raw import open_npy

        return open_npy(location)
    from .photo import open_photo, photo_format

    if kind := photo_format(start):
        return open_photo(location, kind)
    if not start:
        raise InputError(f"{location.name} is an empty file.")
    raise InputError(f"{location.name} is not a picture in a format that can be read: {_FORMATS}.")
