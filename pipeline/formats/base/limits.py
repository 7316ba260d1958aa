"""The limits on pictures. They lie far above real use, and turn absurd input into a message."""

from ....stages.errors import InputError

MAX_FRAMES = 1000
MAX_TIME_POINTS = 1_000_000
MAX_CHANNELS = 4096
"""Channels times z-planes."""
MAX_SIDE = 2**22
MAX_PIXELS = 2 * 10**12
MAX_PSF_SIDE = 1025
MAX_PSF_SAMPLES = 2**27
"""The samples of all the kernels in one file."""
MAX_DECODED_BYTES = 2 * 2**30
"""The size of a picture, strip or chunk that can only be decoded in one piece."""
MAX_PIECE_BYTES = 32 * 2**20
"""A strip or chunk above this is too costly to decode anew for every window."""


def check_decodable(name: str, size: int) -> None:
    """Refuse `size` bytes that would have to be decoded in one piece."""
    if size > MAX_DECODED_BYTES:
        raise InputError(
            f"{name} cannot be read by window, and its header claims {size / 2**30:,.1f} GiB of "
            f"pixels; the limit is {MAX_DECODED_BYTES // 2**30} GiB. If the file is intact, save "
            "it as tiled TIFF or as Zarr with small chunks."
        )


def check_shape(name: str, frames: int, shape: tuple[int, int, int]) -> None:
    """Refuse a stack of `frames` pictures (c, y, x) that is empty or absurdly large."""
    channels, rows, columns = shape
    if 0 in (frames, *shape):
        raise InputError(f"{name} is empty: it holds no pixels.")
    if max(rows, columns) > MAX_SIDE or rows * columns > MAX_PIXELS:
        raise InputError(
            f"{name} claims a size of {columns:,} × {rows:,} pixels; the limits are "
            f"{MAX_SIDE:,} a side and {MAX_PIXELS // 10**12} terapixels."
        )
    if channels > MAX_CHANNELS:
        raise InputError(
            f"{name} has {channels:,} channels and planes; the limit is {MAX_CHANNELS:,}."
        )
    check_frame_count(name, frames)


def check_frame_count(name: str, frames: int) -> None:
    if frames > MAX_FRAMES:
        raise InputError(f"{name} has {frames:,} frames; the limit is {MAX_FRAMES:,}.")


def check_time_points(name: str, count: int) -> None:
    if count > MAX_TIME_POINTS:
        raise InputError(f"{name} has {count:,} time points; the limit is {MAX_TIME_POINTS:,}.")
