"""TIFF and OME-TIFF."""

from dataclasses import replace

from ..base.format import Format, on_call

_TIFF = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8", ".svs", ".lsm"),
    rb"II[*+]\x00|MM\x00[*+]",
    on_call(__name__, "reading.open_tiff"),
    parts=on_call(__name__, "reading.list_parts"),
    written_as=(".tif", ".tiff"),
    write=on_call(__name__, "writing.write"),
    keeps=("alpha", "profile", "map"),
)
FORMATS = (
    _TIFF,
    replace(
        _TIFF,
        name="OME-TIFF",
        written_as=(".ome.tif", ".ome.tiff"),
        write=on_call(__name__, "ome.write"),
    ),
)
