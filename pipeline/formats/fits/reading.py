"""FITS pictures and cubes. Rows keep their stored order, so sky coordinates stay valid."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....stages.errors import InputError
from ....stages.journal import notice, warn
from ....stages.model import Array
from ..base.cache import decoding_once
from ..base.libraries import quietly
from ..base.limits import check_decodable
from ..base.metadata import Metadata
from ..base.raster import Location, Raster
from ..base.raw import RawArray
from ..base.units import MICROMETRES, converted, positive
from ..base.units import number as finite
from . import astropy_fits

_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_SPECTRAL = ("FREQ", "WAV", "AWAV", "LAMBDA", "VEL", "VRAD", "VOPT", "FELO", "ZOPT", "BETA", "ENER")
_CHANNELS = (*_SPECTRAL, "STOKES", "BAND", "CHAN")
_SKY = ("RA--", "DEC-", "GLON", "GLAT", "ELON", "ELAT")
_DISTORTIONS = {"WCSDVARR": r"D[PQ]\d[A-Z]?\.EXTVER", "D2IMARR": r"D2IM\d\.EXTVER"}
"""The EXTNAME of each kind of distortion table, and the cards that give its versions in use."""


@dataclass(frozen=True)
class _Scaling:
    """From stored to physical values: `zero + scale * stored`, or NaN where it is `blank`."""

    stored: np.dtype[Any]
    scale: float
    zero: float
    blank: int | None

    @property
    def dtype(self) -> np.dtype[Any]:
        size, signed = self.stored.itemsize, self.stored.kind == "i"
        if self.stored.kind == "f":
            return self.stored.newbyteorder("=")
        if self.scale == 1 and self.blank is None:
            if self.zero == 0:
                return self.stored.newbyteorder("=")
            if self.zero == (2 ** (8 * size - 1) if signed else -128):
                return np.dtype(f"{'u' if signed else 'i'}{size}")
        return np.dtype(np.float32 if size <= 2 else np.float64)

    def __call__(self, stored: Array) -> Array:
        values = stored.astype(self.dtype)
        if self.dtype.kind != "f":
            values += self.dtype.type(self.zero)  # The overflow is meant: it flips the sign bit.
            return values
        values *= self.scale
        values += self.zero
        if self.blank is not None and self.stored.kind != "f":
            values[stored == self.blank] = np.nan
        return values


def open_fits(location: Location) -> Raster:
    fits = astropy_fits(location.name)
    with _opened(location) as hdus:
        number = _choose(hdus, location)
        hdu = hdus[number]
        header, shape = hdu.header.copy(), tuple(hdu.shape)
        # An empty primary HDU describes the observation, so it is inherited unless INHERIT = F.
        if number and header.get("INHERIT", not hdus[0].header.get("NAXIS")) is True:
            header.extend(hdus[0].header, unique=True)
        stored = np.dtype(_STORED[header["BITPIX"]])
        scaling = _Scaling(
            stored, header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
        )
        place = hdus.fileinfo(number)
        compressed = isinstance(hdu, fits.CompImageHDU) or bool(place["file"].compression)
        axes, metadata = _axes_of(header, shape), _metadata_of(header, scaling)
        metadata = metadata.but(fits_axes=axes, fits_tables=_wcs_tables(header, hdus))
    held = math.prod(shape) * stored.itemsize if compressed else 0
    check_decodable(location.name, held)

    def decode() -> Array:
        with _opened(location) as hdus:
            return np.array(hdus[number].data)

    if compressed:
        read = decoding_once(decode)
    else:
        read = RawArray(location.path, place["datLoc"], shape, stored).read
    if "BAYERPAT" in header and len(shape) == 2:
        warn(f"{location.name} seems to be a colour camera's raw mosaic; debayer it first.")
    if "s" in axes:
        samples = shape[axes.index("s")]
        metadata = metadata.but(colour=samples >= 3, alpha=samples in (2, 4))
    return Raster(
        lambda box: scaling(read(box)), shape, scaling.dtype, axes, metadata, held_bytes=held
    )


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    fits = astropy_fits(location.name)
    # Given a path, astropy leaves the file open when its header is faulty.
    with (
        quietly(),
        location.path.open("rb") as stream,
        fits.open(stream, memmap=False, do_not_scale_image_data=True, uint=False) as hdus,
    ):
        yield hdus


def list_parts(location: Location) -> list[str]:
    """The numbers of the SCI extensions, or else of all that hold a picture."""
    with _opened(location) as hdus:
        pictures = _pictures(hdus)
    return list(map(str, [k for k, name in pictures.items() if name == "SCI"] or pictures))


def _pictures(hdus: Any) -> dict[int, str]:
    return {
        number: hdu.name
        for number, hdu in enumerate(hdus)
        if hdu.is_image and len(hdu.shape) >= 2 and hdu.name not in _DISTORTIONS
    }


def _choose(hdus: Any, location: Location) -> int:
    pictures = _pictures(hdus)
    if not pictures:
        raise InputError(f"{location.name} holds no picture, only tables, spectra or headers.")
    listing = ", ".join(f"{number} {name}".strip() for number, name in pictures.items())
    wanted = (location.part or "SCI").upper()
    matches = [number for number, name in pictures.items() if wanted in (str(number), name)]
    if location.part is not None and not matches:
        raise InputError(f"{location.name}: the extensions that hold a picture are {listing}.")
    number = (matches or list(pictures))[0]
    if location.part is None and len(pictures) > 1:
        other = next(k for k in pictures if k != number)
        notice(
            f"{location.name} has pictures in the extensions {listing}; number {number} is used. "
            f'To choose another, write "{location.name}[{other}]".'
        )
    return number


def _axes_of(header: Any, shape: tuple[int, ...]) -> str:
    letters = ""
    for number in range(len(shape), 2, -1):
        kind = str(header.get(f"CTYPE{number}", "")).upper()
        hints = " ".join(str(header.get(key, "")) for key in ("COLORSPC", "CSPACE", "PROGRAM"))
        debayered = "BAYERPAT" in header or any(w in hints.upper() for w in ("RGB", "SIRIL"))
        if kind.startswith(("RGB", "SAMPLE")) or (debayered and shape[-number] == 3 == number):
            letters += "s"
        elif kind.startswith(_CHANNELS):
            letters += "c"
        else:
            letters += {"TIME": "t", "UTC": "t", "Z": "z"}.get(kind, "p")
    return letters + "yx"


def _metadata_of(header: Any, scaling: _Scaling) -> Metadata:
    ceiling = positive(header.get("SATURATE"))
    if ceiling is None and scaling.stored.kind != "f" and scaling.dtype.kind == "f":
        ceiling = positive(scaling.zero + scaling.scale * np.iinfo(scaling.stored).max)
    names = [header.get(f"CHAN{number}") for number in range(1, header.get("NAXIS3", 0) + 1)[:999]]
    metadata = Metadata(
        fits_header=header.tostring(padding=False),
        bottom_up=str(header.get("ROWORDER")).upper() == "BOTTOM-UP",
        psf_layout=header.get("PSFLAYOT"),
        ceiling=ceiling,
        channel_names=tuple(map(_unescaped, names)) if all(names) else (),
    )
    return _with_pixel_size(metadata.but(**_sensor(header)), header)


def _sensor(header: Any) -> dict[str, float | None]:
    """The gain, offset and read noise in samples. FITS states e⁻/ADU, and read noise in e⁻."""

    def first(*keys: str) -> float | None:
        values = (header.get(key) for key in keys)
        return next(
            (abs(v) for v in values if type(v) in (int, float) and 0 < abs(v) < math.inf), None
        )

    electrons, read = first("EGAIN", "GAIN"), first("RDNOISE", "READNOIS")
    return {
        "gain": electrons and 1 / electrons,
        "offset": first("BLKLEVEL", "PEDESTAL"),
        "read_noise": electrons and read and read / electrons,
    }


def _unescaped(text: object) -> str:
    """Undo the Python escapes in which the writer spells what is not ASCII."""
    return str(text).encode("ascii", "replace").decode("unicode_escape", "replace")


def _with_pixel_size(metadata: Metadata, header: Any) -> Metadata:
    rows, columns = [_step(header, axis) for axis in (2, 1)]
    numbers = {header.get(f"CTYPE{k}"): k for k in range(3, header["NAXIS"] + 1)}
    z, t = numbers.get("Z"), numbers.get("TIME")
    if t:
        metadata = metadata.with_time(
            _increment(header, t), header.get(f"CUNIT{t}", "s"), _start(header, t)
        )
    unit = str(header.get("CUNIT1", "")).strip().lower()
    if not unit and str(header.get("CTYPE1", "")).startswith(_SKY):
        unit = "deg"
    scale = next((header[key] for key in ("PIXSCALE", "SECPIX", "PIXELSCL") if key in header), None)
    metadata = metadata.with_pixel_size(scale, scale, "arcsecond")
    z_unit = header.get(f"CUNIT{z}", unit)
    planes = converted(_increment(header, z), z_unit, unit)
    metadata = metadata.with_pixel_size(rows, columns, unit, planes)
    if metadata.unit not in MICROMETRES:  # A place on the sky is in the header alone.
        return metadata
    depth = converted(_start(header, z), z_unit, unit)
    return metadata.with_origin(depth, _start(header, 2), _start(header, 1))


def _increment(header: Any, axis: int | None) -> float | None:
    """The signed step along an axis that is not rotated."""
    return finite(header.get(f"CD{axis}_{axis}", header.get(f"CDELT{axis}")))


def _start(header: Any, axis: int | None) -> float | None:
    """The coordinate of the first pixel, unless it is zero."""
    value, pixel = (finite(header.get(f"{key}{axis}")) for key in ("CRVAL", "CRPIX"))
    if value is None:
        return None
    return value + (1 - (pixel or 0)) * (_increment(header, axis) or 0) or None


def _step(header: Any, axis: int) -> float | None:
    """The length of one pixel along an axis, in the header's world coordinates."""
    try:
        if f"CD{axis}_{axis}" in header or f"CD{3 - axis}_{axis}" in header:
            return math.hypot(*(header.get(f"CD{k}_{axis}", 0) for k in (1, 2)))
        if f"CDELT{axis}" not in header and f"PC{axis}_{axis}" not in header:
            return None
        return math.hypot(
            *(header.get(f"CDELT{k}", 1) * header.get(f"PC{k}_{axis}", k == axis) for k in (1, 2))
        )
    except TypeError:
        return None


def _wcs_tables(header: Any, hdus: Any) -> bytes:
    """The bytes of the extensions that the header's WCS refers to: distortions and `-TAB` axes."""
    wanted: set[tuple[str, Any]] = set()
    for key in header:
        wanted |= {(name, header[key]) for name, k in _DISTORTIONS.items() if re.fullmatch(k, key)}
        if axis := re.fullmatch(r"PS(\d)_0([A-Z]?)", key):
            wanted.add((str(header[key]).upper(), header.get(f"PV{axis[1]}_1{axis[2]}", 1)))
    if "AXISCORR" in header:  # The earlier form of D2IM.
        wanted.add(("D2IMARR", 1))
    stored = b""
    for number, hdu in enumerate(hdus):
        if (hdu.name, hdu.ver) in wanted:
            place = hdus.fileinfo(number)
            place["file"].seek(place["hdrLoc"])
            stored += place["file"].read(place["datLoc"] + place["datSpan"] - place["hdrLoc"])
    return stored
