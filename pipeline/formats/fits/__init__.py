"""FITS. Astropy is an extra, because nothing else needs it."""

from typing import Any

from ..base.format import Format, on_call
from ..base.libraries import library


def astropy_fits(name: str) -> Any:
    """The module `astropy.io.fits`, or a message that says how to install it for `name`."""
    return library("astropy.io.fits", name, "a FITS file")


FORMATS = (
    Format(
        "FITS",
        (".fits", ".fit", ".fts", ".fz", ".fits.gz", ".fit.gz"),
        b"SIMPLE|\x1f\x8b",
        on_call(__name__, "reading.open_fits"),
        parts=on_call(__name__, "reading.list_parts"),
        written_as=(".fits", ".fit", ".fts"),
        write=on_call(__name__, "writing.write"),
        require=astropy_fits,
        keeps=("alpha", "names", "size", "angle", "steps", "origin", "sky", "spectrum"),
    ),
)
