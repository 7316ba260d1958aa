"""The demo: an ordinary blind run on two files, and a picture of how it went."""

import json
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage

from ...stages.errors import InputError
from ...stages.model import Array, Psfs
from ..executors import Machines
from ..inputs.job import Job
from ..outputs.destination import check_replaceable
from ..run.record import Observer, Record
from ..run.running import run
from .examples import make_folder
from .scene import COLUMNS, ROWS, SUPPORT, draw_scene, photograph, shake

_SEED = 4
_EXTENTS = 17, 21
_FILES = "truth.png", "shaken-1.png", "shaken-2.png", "restored.png", "before-after.png"
_GAP, _CAPTION, _ZOOM = 12, 30, 4


def run_demo(folder: Path, machines: Machines, observer: Observer) -> Record:
    """Write the frames, the result and the comparison, and give the scores in dB."""
    scores_file = _claim(folder)
    truth_file, *frame_files, out, comparison = (folder / name for name in _FILES)
    rng = np.random.default_rng(_SEED)
    scene, psfs = draw_scene(rng), [shake(rng, extent) for extent in _EXTENTS]
    truth, frames = photograph(scene, None, rng), [photograph(scene, psf, rng) for psf in psfs]
    for path, pixels in zip([truth_file, *frame_files], [truth, *frames], strict=True):
        _picture(pixels).save(path)
    result = run(Job(tuple(frame_files), out, overwrite=True), machines, observer)
    assert result.pixels is not None
    restored = result.pixels[0, 0]
    best = max(frames, key=lambda frame: psnr(frame, truth))
    before, after = psnr(best, truth), psnr(restored, truth)
    captions = (
        f"The better frame: {before:.1f} dB",
        f"Restored: {after:.1f} dB ({after - before:+.1f} dB)",
    )
    _side_by_side([best, restored], [psfs, _found(result.psf)], captions).save(comparison)
    scores = {"before": before, "after": after, "gain": after - before, "picture": str(comparison)}
    scores_file.write_text(json.dumps(scores, indent=2) + "\n")
    return scores


def psnr(pixels: Array, truth: Array) -> float:
    """In dB for 8 bits, at the best shift: a blind estimate cannot know the scene's position."""
    inner = np.s_[:, SUPPORT:-SUPPORT, SUPPORT:-SUPPORT]
    spectrum = fft.rfft2(pixels.astype(np.float32))

    def error(shift: Array) -> float:
        moved = ndimage.fourier_shift(spectrum, (0, *shift), n=pixels.shape[-1])
        return float(np.mean((fft.irfft2(moved, pixels.shape[-2:]) - truth)[inner] ** 2))

    shift = np.zeros(2)
    for step in (1, 0.5, 0.25):
        shift = min((shift + move for move in product((-step, 0, step), repeat=2)), key=error)
    return float(10 * np.log10(255**2 / error(shift)))


def _claim(folder: Path) -> Path:
    """Make the folder. Only an earlier demo's files are replaced; its scores mark them."""
    scores = folder / "unsmear-demo.json"
    for name in _FILES:
        if (folder / name).exists() and not scores.exists():
            raise InputError(f"{folder / name}: exists. Choose another folder with -o.")
        check_replaceable(folder / name, overwrite=True)
    make_folder(folder)
    try:
        scores.write_text("{}\n")
    except OSError as error:
        raise InputError(f"{folder}: cannot be the demo's folder: {error.strerror}.") from error
    return scores


def _found(psf: Psfs) -> list[Array]:
    """Each frame's kernel around its own centroid: registration has taken up the rest."""
    offsets, kernels = np.arange(SUPPORT) - SUPPORT // 2, []
    for kernel in psf.isel(patch=psf.sizes["patch"] // 2).mean("c"):
        around = {axis: offsets + round(float((kernel * psf[axis]).sum())) for axis in ("dy", "dx")}
        kernels.append(kernel.reindex(around, fill_value=0).values)
    return kernels


def _side_by_side(
    pictures: list[Array], psfs: list[list[Array]], captions: tuple[str, str]
) -> Image.Image:
    side = SUPPORT * _ZOOM
    size = 2 * COLUMNS + 3 * _GAP, _CAPTION + ROWS + side + 3 * _GAP
    sheet = Image.new("RGB", size, (24, 26, 30))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(18)
    labels = "The two shakes", "The two shakes, as found"
    for column, (pixels, kernels) in enumerate(zip(pictures, psfs, strict=True)):
        x, y = _GAP + column * (COLUMNS + _GAP), _CAPTION + ROWS + 2 * _GAP
        pen.text((x, _GAP), captions[column], "white", font)
        sheet.paste(_picture(pixels), (x, _GAP + _CAPTION))
        for kernel in kernels:
            shown = Image.fromarray((255 * np.sqrt(kernel.clip(0) / kernel.max())).astype(np.uint8))
            sheet.paste(shown.resize((side, side), Image.Resampling.NEAREST), (x, y))
            x += side + _GAP
        pen.text((x, y + side / 2), labels[column], "white", font, "lm")
    return sheet


def _picture(pixels: Array) -> Image.Image:
    return Image.fromarray(np.moveaxis(pixels, 0, -1))
