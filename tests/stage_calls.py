"""Calling stages directly, on plain arrays."""

import numpy as np
import xarray as xr
from unsmear.graphs.settings import build_settings
from unsmear.stages.model import Inputs, Source
from unsmear.stages.model.ports import label_psfs
from unsmear.stages.model.registry import find
from unsmear.stages.prepare.load import Load, load


def loaded(*pictures, **facts):
    sources = tuple(Source.of(p, f"frame {k}") for k, p in enumerate(pictures))
    return load(Inputs(sources, **facts), Load())


def window_of(frames, noise, known=True, ceiling=np.inf):
    count, channels, rows, columns = frames.shape
    return xr.Dataset(
        {
            "value": (("frame", "c", "y", "x"), frames.astype(np.float32)),
            "known": (("frame", "y", "x"), np.full((count, rows, columns), known)),
            "noise": ("frame", np.full(count, noise)),
            "ceiling": (("frame", "c"), np.full((count, channels), ceiling)),
        },
        {"frame": range(count), "y": range(rows), "x": range(columns)},
        {"picture_shape": (rows, columns), "colour": channels == 3, "black": 0.0},
    )


def patches_of(frames, noise):
    window = window_of(frames, noise)
    stacked = {name: window[name].expand_dims("patch") for name in ("value", "known")}
    return window.assign(stacked).assign_coords(patch_y=("patch", [0]), patch_x=("patch", [0]))


def run(name, ports, **parameters):
    stage = find(name)
    return stage.run(ports, build_settings(stage, parameters, None), None)


def final_pass(name, window, kernels, **parameters):
    psf = label_psfs(np.reshape(kernels, (1, len(kernels), -1, *np.shape(kernels)[-2:])))
    return run(name, {"frames": window, "psf": psf}, **parameters).values


def choices(result):
    """What a run found from the data, by table and name."""
    stages = result.attrs["record"]["stages"]
    return {f"{s['table']}.{name}": value for s in stages for name, value in s["choices"].items()}
