"""Results as pictures in a notebook.

A result is a plain `xarray.Dataset`, which programs may compare and pickle as one. So it is
IPython's formatter that learns to draw it, and the class stays as it is.
"""

from collections.abc import Callable
from functools import cache, partial
from html import escape
from typing import Any

import xarray as xr

from ...stages.model import Source
from ..formats.base.metadata import Metadata
from .comparison import reduced
from .images import MAX_CHANNELS, data_url, display_for

_SIDE = 1024


@cache
def register_formatter(shell: Any) -> None:
    """Have an IPython shell draw results, and show all other datasets as it did."""
    formatter = shell.display_formatter.formatters["text/html"]
    usual = formatter.for_type(xr.Dataset) or (lambda dataset: dataset._repr_html_())
    formatter.for_type(xr.Dataset, partial(_as_html, usual))


def _as_html(usual: Callable[[xr.Dataset], str], dataset: xr.Dataset) -> str:
    record = dataset.attrs.get("record")
    image = dataset.get("hyperstack", dataset.get("image"))
    is_result = isinstance(record, dict) and {"stages", "tiling", "warnings"} <= record.keys()
    if not is_result or image is None or not image.size or not {"y", "x"} <= set(image.dims):
        return usual(dataset)
    warnings = (f"<p><b>Warning:</b> {escape(w)}</p>" for w in dataset.attrs["record"]["warnings"])
    with xr.set_options(display_expand_attrs=False):  # type: ignore[no-untyped-call]
        return "".join([_figure(image), *warnings, usual(dataset) or ""])


def _figure(image: xr.DataArray) -> str:
    """One plane. Of a lazy result only the middle is read, since the whole may be terabytes."""
    channel = next((name for name in ("channel", "c") if name in image.dims), None)
    others = {axis: n // 2 for axis, n in image.sizes.items() if axis not in (channel, "y", "x")}
    remarks = [f"Index {at} along {axis} is shown." for axis, at in others.items()]
    image = image.isel(others)
    if image.chunks and max(image.sizes["y"], image.sizes["x"]) > _SIDE:
        starts = {axis: max(image.sizes[axis] - _SIDE, 0) // 2 for axis in "yx"}
        image = image.isel({axis: slice(at, at + _SIDE) for axis, at in starts.items()})
        remarks.append("Only the middle is shown.")
    planes = image.transpose(channel, "y", "x") if channel else image.transpose("y", "x")
    names = image[channel].values.tolist() if channel else [None]
    metadata = Metadata(colour=names[:3] == ["red", "green", "blue"])
    shown = slice(min(len(names) - (len(names) > 1 and names[-1] == "alpha"), MAX_CHANNELS))
    pixels = planes[shown].values if channel else planes.values[None]
    if (factor := -(-max(pixels.shape[1:]) // _SIDE)) > 1:
        remarks.append(f"Reduced {factor} times.")
    small = reduced(Source.of(pixels), factor)
    display = display_for(small, pixels.dtype, metadata)
    return (
        f'<figure><img alt="The restored picture" src="{data_url(display.render(small))}">'
        f"<figcaption>{escape(' '.join([*remarks, display.remark]))}</figcaption></figure>"
    )
