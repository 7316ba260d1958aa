"""What the formats of photographs share: reading with Pillow, and stated response curves."""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from ....stages.errors import InputError
from ....stages.journal import notice, warn
from ....stages.model import Array
from ...storage import AnyPath
from .cache import decoded_whole
from .exif import Exif, parse_exif
from .libraries import quietly
from .metadata import Metadata, positive_pair
from .raster import Location, Raster

if TYPE_CHECKING:
    from PIL import Image

_BEST_COMPRESSION = 8 * 1032
"""The most pixels that one byte can encode: one-bit pixels at deflate's limit."""
_BAND = 256


def open_photo(kind: str, location: Location) -> Raster:
    """Open a PNG, JPEG, BMP or WebP. `kind` is the name of Pillow's plugin."""
    path, name = location.path, location.name
    with _opened(path, kind) as image:
        mode_16, chunks = _scan_png(path) if kind == "Png" else (None, {})
        exif = parse_exif(chunks.pop("eXIf", image.info.get("exif")))
        mode = _mode_of(image, mode_16)
        shape = (image.height, image.width, len(mode))
        metadata = _metadata_of(image, name, mode, exif)
        if kind in ("Png", "WebP") and getattr(image, "n_frames", 1) > 1:
            warn(f"{name} is animated; only its first picture is used.")
    _check_size_against_header(location, shape)

    def decode() -> Array:
        return _decode_png(path, shape) if mode_16 else _decode(path, kind, mode)

    from_camera = kind in ("Jpeg", "WebP") or (exif.camera and not mode_16)
    metadata = with_chunks(metadata.but(tone_curve=from_camera, lossy=from_camera), chunks)
    return decoded_whole(name, decode, shape, 16 if mode_16 else 8, metadata, exif.orientation)


@contextmanager
def _opened(path: AnyPath, kind: str) -> Iterator["Image.Image"]:
    # Image.open would refuse large scans, by a limit that only a global setting lifts.
    plugin = getattr(import_module(f"PIL.{kind}ImagePlugin"), f"{kind}ImageFile")
    with path.open("rb") as stream:
        with quietly():  # Pillow warns of damaged EXIF.
            image = plugin(stream)
        yield image


def _scan_png(path: AnyPath) -> tuple[str | None, dict[str, bytes]]:
    """What Pillow does not report: a 16-bit PNG's mode, and the colour and EXIF chunks."""
    mode_16, chunks = None, dict[str, bytes]()
    with path.open("rb") as stream:
        stream.seek(8)
        while len(start := stream.read(8)) == 8:
            size, kind = struct.unpack(">I4s", start)
            following = stream.tell() + size + 4
            if kind == b"IEND":
                return mode_16, chunks
            if kind == b"IHDR":
                depth, colour_type = stream.read(10)[8:]
                mode_16 = (
                    {0: "L", 2: "RGB", 4: "LA", 6: "RGBA"}[colour_type] if depth == 16 else None
                )
            elif kind.decode("latin-1") in (*COLOUR_CHUNKS, "eXIf"):
                chunks[kind.decode()] = stream.read(min(size, 2**24))
            stream.seek(following)
    raise EOFError("it ends before its last pixel")


def _mode_of(image: "Image.Image", mode_16: str | None) -> str:
    if mode_16:
        return mode_16 + "A" * ("transparency" in image.info and "A" not in mode_16)
    grey = image.mode in ("1", "L", "LA")
    if image.mode == "P" and image.palette is not None:
        entries = np.frombuffer(bytes(image.palette.palette), np.uint8)
        width = len(image.palette.rawmode or image.palette.mode)
        colours = entries[: len(entries) // width * width].reshape(-1, width)[:, :3]
        grey = bool((colours == colours[:, :1]).all())
    return ("L" if grey else "RGB") + "A" * image.has_transparency_data


def _metadata_of(image: "Image.Image", name: str, mode: str, exif: Exif) -> Metadata:
    icc = image.info.get("icc_profile")
    if image.mode == "CMYK":
        notice(f"{name} is CMYK; it is converted to RGB, without its colour profile.")
    if (
        icc
        and icc[16:20] != (b"RGB " if "RGB" in mode else b"GRAY")
        and image.mode in ("CMYK", "P")
    ):
        icc = None
    return Metadata(
        colour="RGB" in mode,
        alpha="A" in mode,
        dpi=positive_pair(*image.info.get("dpi", (0, 0))[::-1]),
        icc=icc or None,
        exif=exif.upright,
        psf_layout=image.info.get("unsmear"),
    )


def _check_size_against_header(location: Location, shape: tuple[int, int, int]) -> None:
    rows, columns, _ = shape
    size = location.path.stat().st_size
    if rows * columns > max(2**24, size * _BEST_COMPRESSION):
        raise InputError(
            f"{location.name} is truncated or corrupt: its header claims {columns:,} × {rows:,} "
            f"pixels, which {size:,} bytes cannot hold."
        )


def _decode(path: AnyPath, kind: str, mode: str) -> Array:
    if kind == "Png" and mode == "LA":  # Pillow misses the transparent grey below 8 bits.
        with _opened(path, kind) as image:
            if image.mode != "P":
                return _decode_png(path, (image.height, image.width, 2))
    with _opened(path, kind) as image:
        image.load()
        pixels = np.empty((image.height, image.width, len(mode)), np.uint8)
        for top in range(0, image.height, _BAND):  # In bands, to spare two more whole copies.
            band = image.crop((0, top, image.width, min(top + _BAND, image.height)))
            converted = band.convert(mode if "A" not in mode else "RGBA").convert(mode)
            pixels[top : top + _BAND] = np.atleast_3d(np.asarray(converted))
    return pixels


def _decode_png(path: AnyPath, shape: tuple[int, int, int]) -> Array:
    import imagecodecs

    return np.asarray(imagecodecs.png_decode(path.read_bytes())).reshape(shape)


COLOUR_CHUNKS = ("cICP", "mDCV", "cLLI", "sRGB", "gAMA", "cHRM")
_SRGB = 2.2
# The gamma of each transfer characteristic of ITU-T H.273. PQ (16) and HLG (18) are not power
# laws; their values fit them near diffuse white.
_TRANSFERS = {4: 2.2, 5: 2.8, 8: 1.0, 13: _SRGB, 16: 4.8, 17: 2.6, 18: 3.0}
_TRANSFERS |= dict.fromkeys((1, 6, 7, 11, 12, 14, 15), 2.0)
_UNSPECIFIED = 2


def with_chunks(metadata: Metadata, chunks: Mapping[str, bytes]) -> Metadata:
    """Add PNG's colour chunks and their gamma. The precedence is cICP, a profile, sRGB, gAMA."""
    gamma = _TRANSFERS.get(chunks["cICP"][1]) if len(chunks.get("cICP", b"")) == 4 else None
    if gamma is None and not metadata.icc:
        stored = int.from_bytes(chunks.get("gAMA", b""))
        plausible = round(1e5 / stored, 2) if 1e4 <= stored <= 1e6 else None
        gamma = _SRGB if "sRGB" in chunks else plausible
    curved = metadata.tone_curve if gamma is None else gamma != 1
    return metadata.but(colour_chunks=tuple(chunks.items()), gamma=gamma, tone_curve=curved)


def with_code_points(metadata: Metadata, primaries: int, transfer: int) -> Metadata:
    """Add the H.273 primaries and transfer curve that HEIF states in place of a profile."""
    if metadata.icc or _UNSPECIFIED in (primaries, transfer):
        return metadata
    return with_chunks(metadata, {"cICP": bytes([primaries, transfer, 0, 1])})


def differs_from_srgb(metadata: Metadata) -> bool:
    """Whether the picture would be shown wrongly without its colour chunks."""
    if code_points := dict(metadata.colour_chunks).get("cICP"):
        return not metadata.icc and code_points[:2] != b"\1\15"
    return bool(metadata.colour_chunks) and metadata.gamma not in (None, _SRGB)
