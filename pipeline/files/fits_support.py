"""Astropy is an extra, because only FITS needs it."""

from typing import Any

from ...stages.errors import InputError


def astropy_fits(name: str) -> Any:
    """The module `astropy.io.fits`, or a message that says how to install it for `name`."""
    try:
        from astropy.io import fits
    except ImportError as error:
        raise InputError(
            f'{name} is a FITS file, which needs astropy: pip install "unsmear[fits]"'
        ) from error
    return fits
