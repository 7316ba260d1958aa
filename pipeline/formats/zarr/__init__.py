"""Zarr, whose files are folders."""

from ..base.format import Format, on_call

FORMATS = (
    Format(
        "Zarr",
        (".zarr",),
        rb"\Z",
        on_call(__name__, "reading.open_zarr"),
        parts=on_call(__name__, "collections.list_parts"),
    ),
)
