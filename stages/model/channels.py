"""The channels of a window or of patches, each with its own valid pixels and noise.

A stage of another package may ignore `valid` and `channel_noise`, and change only `known` and
`noise`, so those two take precedence.
"""

import numpy as np
import xarray as xr

from ..operators.arrays import Array
from .ports import Window


def valid_of(frames: xr.Dataset) -> Array:
    """(..., c, y, x): the valid pixels."""
    axis = frames["value"].dims.index("c")
    known = np.expand_dims(frames["known"].values, axis)
    if "valid" not in frames or frames.sizes["c"] == 1:
        return np.broadcast_to(known, frames["value"].shape)
    valid = frames["valid"].values
    return np.asarray(known | (valid & ~valid.all(axis, keepdims=True)))


def noise_of(frames: xr.Dataset) -> Array:
    """(frame, c): the noise's standard deviation."""
    shares = np.asarray(frames.variables.get("channel_noise", np.ones((1, frames.sizes["c"]))))
    return np.asarray(
        frames.variables["noise"].values[:, None] * shares / shares.mean(1, keepdims=True)
    )


def has_edge_error(patches: xr.Dataset) -> bool:
    return bool(np.any(patches.get("edge_error", 0)))


def select_channels(window: Window, channels: list[int]) -> Window:
    """A window of some channels, with `known` and `noise` made anew for them."""
    part = window.isel(c=channels)
    return part.assign(known=part["valid"].all("c"), noise=part["channel_noise"].mean("c"))


def split_channels(window: Window) -> list[Window]:
    """A window for each channel; red, green and blue stay together."""
    if window.attrs["colour"] or window.sizes["c"] == 1:
        return [window]
    valid, noise = valid_of(window), noise_of(window)
    zero = np.broadcast_to(window.get("zero", window.attrs["black"]), window.sizes["c"])
    return [
        window.isel(c=[c])
        .assign_attrs(black=float(zero[c]))
        .assign(known=(window["known"].dims, valid[:, c]), noise=("frame", noise[:, c]))
        for c in range(window.sizes["c"])
    ]
