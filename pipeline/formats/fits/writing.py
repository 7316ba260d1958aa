"""FITS, written band by band under the input's own header."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..base.format import Pixels, bands
from ..base.metadata import Metadata
from ..base.quiet import quietly
from ..base.units import ARCSECONDS, converted
from . import astropy_fits

_BLOCK = 2880
# They describe the old file's layout or values.
_STALE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM"
    r"|DATAM(IN|AX)|EXTNAME|EXTVER|INHERIT|NEXTEND|CHAN\d+|PSFLAYOT"
)
_HIGHER_AXIS = re.compile(
    r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA)[3-9]|(CD|PC)([3-9]_\d|\d_[3-9])|WCSAXES"
)


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    dtype = np.dtype(np.float32) if pixels.dtype == np.float16 else pixels.dtype
    # FITS has unsigned bytes and signed words; the others are stored with an offset.
    shifted = dtype.kind == ("i" if dtype.itemsize == 1 else "u")
    zero = (-128 if dtype.itemsize == 1 else 2 ** (8 * dtype.itemsize - 1)) if shifted else 0
    with quietly():  # About the input's own cards.
        header = _header(pixels, metadata, dtype, zero).tostring()
    with path.open("wb") as stream:
        stream.write(header.encode("ascii", "replace"))
        for channel in range(pixels.shape[0]):
            for band in bands(pixels, slice(channel, channel + 1)):
                stored = band - dtype.type(zero) if zero else band  # It wraps around.
                stream.write(stored.astype(dtype.newbyteorder(">")).tobytes())
        stream.write(bytes(-stream.tell() % _BLOCK))


def _header(pixels: Pixels, metadata: Metadata, dtype: np.dtype[Any], zero: int) -> Any:
    fits = astropy_fits("The output")
    channels, rows, columns = pixels.shape
    samples = "RGB" if metadata.colour else "SAMPLE" if metadata.alpha else "CHANNEL"
    lengths = metadata.true_axes(channels)
    outer = [(samples, lengths["c"]), ("Z", lengths["z"]), ("TIME", lengths["t"])]
    outer = [(kind, size) for kind, size in outer if size > 1]
    sizes = [columns, rows, *(size for _, size in outer)]
    bits = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
    header = fits.Header([("SIMPLE", True), ("BITPIX", bits), ("NAXIS", len(sizes))])
    header.extend((f"NAXIS{number}", size) for number, size in enumerate(sizes, start=1))
    if zero:
        header.update(BSCALE=1, BZERO=zero)
    old = fits.Header.fromstring(metadata.fits_header or "")
    # A spectral axis keeps its coordinates; an axis of frames is gone.
    same_axes = [old.get(f"NAXIS{k}") for k in range(1, old.get("NAXIS", 0) + 1)] == sizes
    for card in old.cards:
        if not _STALE.fullmatch(card.keyword) and (
            same_axes or not _HIGHER_AXIS.fullmatch(card.keyword)
        ):
            card.verify("silentfix+ignore")
            header.append(card, end=True)
    for number, (kind, _) in enumerate(outer, start=3):
        header.setdefault(f"CTYPE{number}", kind)
    _add_notes(header, metadata)
    return header


def _add_notes(header: Any, metadata: Metadata) -> None:
    for number, name in enumerate(metadata.channel_names[:999], start=1):
        header[f"CHAN{number}"] = name.encode("unicode_escape").decode()
    if metadata.fits_header is None:
        _add_coordinates(header, metadata)
    if metadata.psf_layout:
        header["PSFLAYOT"] = metadata.psf_layout
    header.add_history("Deblurred with unsmear")


def _add_coordinates(header: Any, metadata: Metadata) -> None:
    space = metadata.unit, "arcsec" if metadata.unit in ARCSECONDS else "um"
    steps, origins = metadata.pixel_size or (None, None), metadata.origin or (None, None)
    axes = {
        1: (steps[1], origins[1], *space),
        2: (steps[0], origins[0], *space),
        "Z": (metadata.plane_spacing, metadata.plane_origin, *space),
        "TIME": (metadata.time_step, metadata.time_origin, metadata.time_unit, "s"),
    }
    for number in range(1, header["NAXIS"] + 1):
        step, origin, old, new = axes.get(header.get(f"CTYPE{number}", number), [None] * 4)
        if step := converted(step, old, new):
            header.update({f"CDELT{number}": step, f"CUNIT{number}": new})
            header.update({f"CRPIX{number}": 1, f"CRVAL{number}": converted(origin or 0, old, new)})
