"""FITS, written band by band under the input's own header."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ....stages.model import Source
from ..base.libraries import quietly
from ..base.metadata import Metadata
from ..base.pixels import bands
from ..base.units import ARCSECONDS, converted
from . import astropy_fits

Axes = list[tuple[str, int]]
"""Each axis's letter and length, the fastest-varying first as in a header."""

_BLOCK = 2880
# These cards describe the input's layout or values, and are not copied.
_STALE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM"
    r"|DATAM(IN|AX)|EXTNAME|EXTVER|INHERIT|NEXTEND|CHAN\d+|PSFLAYOT"
)
_AXIS_CARDS = re.compile(
    r"(?:CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CNAME|CRDER|CSYER)(\d)[A-Z]?|P[VS](\d)_\d+[A-Z]?"
    r"|(?:CD|PC)(\d)_(\d)[A-Z]?|PC0+(\d)_?0+(\d)"
)


def write(path: Path, pixels: Source, metadata: Metadata, workers: int) -> None:
    dtype = np.dtype(np.float32) if pixels.dtype == np.float16 else pixels.dtype
    # FITS has unsigned bytes and signed words; the others are stored with an offset.
    shifted = dtype.kind == ("i" if dtype.itemsize == 1 else "u")
    zero = (-128 if dtype.itemsize == 1 else 2 ** (8 * dtype.itemsize - 1)) if shifted else 0
    with quietly():  # Astropy warns of the input's non-standard cards.
        old = astropy_fits("The output").Header.fromstring(metadata.fits_header or "")
        own = _input_axes(old, metadata, pixels)
        outer = [(a, pixels.sizes[a]) for a in "czt" if pixels.sizes[a] > 1] if own is None else own
        header = _header([*pixels.shape[:0:-1], *(size for _, size in outer)], dtype, zero)
        _add_cards(header, old, 2 + len(own or ()))
        _add_metadata(header, metadata, "".join(letter for letter, _ in outer))
        text = header.tostring()
    with path.open("wb") as stream:
        stream.write(text.encode("ascii", "replace"))
        pages = list(pixels.pages(1))
        for number in _in_stored_order(outer):
            for band in bands(pages[number]):
                stored = band - dtype.type(zero) if zero else band  # The overflow is meant.
                stream.write(stored.astype(dtype.newbyteorder(">")).tobytes())
        stream.write(bytes(-stream.tell() % _BLOCK) + metadata.fits_tables)


def _input_axes(old: Any, metadata: Metadata, pixels: Source) -> Axes | None:
    """The input's axes from the third on, if the result has them. Merged frames leave one."""
    letters = metadata.fits_axes[-3::-1]
    if not metadata.fits_axes.endswith("yx") or len(letters) != old.get("NAXIS", 0) - 2:
        return None
    axes = [
        (letter, metadata.times if letter == "t" and size > 1 else size)
        for number, letter in enumerate(letters, start=3)
        for size in [old[f"NAXIS{number}"]]
    ]
    if letters.endswith("t") and axes[-1][1] < old[f"NAXIS{old['NAXIS']}"]:
        axes.pop()
    pages = math.prod(pixels.sizes[axis] for axis in "tzc")
    return axes if math.prod(size for _, size in axes) == pages else None


def _in_stored_order(outer: Axes) -> list[int]:
    """The numbers of a source's pages, in the order of a file with these axes."""
    slowest_first = outer[::-1]
    order = np.argsort(["tzcs".find(letter) for letter, _ in slowest_first], stable=True)
    pages = np.arange(math.prod(size for _, size in outer))
    pages = pages.reshape([slowest_first[k][1] for k in order])
    return list(pages.transpose(np.argsort(order).tolist()).ravel().tolist())


def _header(sizes: list[int], dtype: np.dtype[Any], zero: int) -> Any:
    bits = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
    cards = [("SIMPLE", True), ("BITPIX", bits), ("NAXIS", len(sizes))]
    header = astropy_fits("The output").Header(cards)
    header.extend((f"NAXIS{number}", size) for number, size in enumerate(sizes, start=1))
    if zero:
        header.update(BSCALE=1, BZERO=zero)
    return header


def _add_cards(header: Any, old: Any, kept: int) -> None:
    """Copy the input's cards. If axes were lost, those about axes beyond `kept` are dropped."""
    lost = kept < max(old.get("NAXIS", 0), header["NAXIS"])
    for card in old.cards:
        axes = _AXIS_CARDS.fullmatch(card.keyword)
        beyond = axes and max(map(int, filter(None, axes.groups()))) > kept
        if not _STALE.fullmatch(card.keyword) and not (
            lost and (beyond or "WCSAXES" in card.keyword)
        ):
            card.verify("silentfix+ignore")
            header.append(card, end=True)


def _add_metadata(header: Any, metadata: Metadata, outer: str) -> None:
    samples = "RGB" if metadata.colour else "SAMPLE" if metadata.alpha else "CHANNEL"
    kinds = {"t": "TIME", "z": "Z", "c": samples, "s": samples}
    for number, letter in enumerate(outer, start=3):
        if header[f"NAXIS{number}"] > 1:
            header.setdefault(f"CTYPE{number}", kinds[letter])
    if metadata.fits_tables:
        header.set("EXTEND", True, after=f"NAXIS{header['NAXIS']}")
    for number, name in enumerate(metadata.channel_names[:999], start=1):
        header[f"CHAN{number}"] = name.encode("unicode_escape").decode()
    if metadata.fits_header is None:
        _add_coordinates(header, metadata)
    if metadata.psf_layout:
        header["PSFLAYOT"] = metadata.psf_layout
    elif metadata.fits_header is None:
        header["ROWORDER"] = "TOP-DOWN"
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
