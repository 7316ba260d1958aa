"""Zarr, whose files are folders, or zip files of them."""

from ..base.format import Format, on_call

FORMATS = (
    Format(
        "Zarr",
        (".zarr", ".zarr.zip", ".ozx"),
        rb"\Z|PK\x03\x04",
        on_call(__name__, "reading.open_zarr"),
        parts=on_call(__name__, "collections.list_parts"),
    ),
)
