"""How well the check of a given PSF tells those that fit from those that do not.

Each case is drawn from its seed: a scene, a blur, and a processing that makes the noise correlated.
An exact PSF should be left alone. One that is too wide, given for a sharp picture, or reflected
should lose nothing without a warning.
"""

import logging
import sys
import tempfile
from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image
from scoring import psnr
from unsmear.pipeline import restore
from unsmear.pipeline.simulation import blurs
from unsmear.pipeline.simulation.cameras import Camera
from unsmear.pipeline.simulation.scenes import random_scene

SIDE, BORDER = 224, 12
RESIZINGS = "bilinear", "bicubic", "lanczos"
PROCESSINGS = *RESIZINGS, "mosaic", "jpeg as png", "jpeg", "noise reduction", "none"
HARM, MOST_NEEDLESS = 1, 0.02


def draw(photos: list[Path], fault: str, seed: int, folder: Path):
    """The case's description, its file, the true picture, and the PSF that is given."""
    rng = np.random.default_rng(seed)
    blur = "shake" if fault == "reflected" or rng.random() < 0.5 else "defocus"
    widening = rng.uniform(1.5, 3) if fault == "wide" else 1
    size = blurs.between(5, 27 if widening == 1 else 16, rng)
    true = (
        blurs.random_trail(size, rng) if blur == "shake" else blurs.random_defocus(size / 3.5, rng)
    )
    given = true
    if fault == "reflected":
        given = [true[::-1, ::-1], true[::-1], true[:, ::-1]][seed % 3]
    elif fault == "wide":
        given = blurs.turned(np.pad(true, int(len(true) * (widening - 1) / 2) + 1), 1 / widening)
        if seed % 4 == 0:
            true, blur = np.eye(1), "sharp"
    processing, margin = PROCESSINGS[seed // 4 % len(PROCESSINGS)], len(true) // 2
    content, scene = random_scene(photos, SIDE + 2 * margin, rng)
    scene = scene if processing == "mosaic" else scene.mean(-1, keepdims=True)
    light, file = blurs.expose(scene, true, margin), folder / "frame.png"
    file = _record(light, processing, file, rng)
    truth = blurs.trimmed(scene, margin).clip(0, 1)
    return f"{blur} {content}, {processing}", file, truth, given


def _record(light: np.ndarray, processing: str, file: Path, rng: np.random.Generator) -> Path:
    camera, quality = Camera(read_noise=blurs.between(0.003, 0.025, rng)), int(rng.uniform(70, 96))
    changes = {"mosaic": {"mosaic": True}, "jpeg as png": {"quality": quality}}
    changes["noise reduction"] = {"coring": 1.5 * camera.read_noise}
    camera = replace(camera, **changes.get(processing, {}))
    if processing in RESIZINGS:
        small = (round(SIDE / rng.uniform(1.2, 2)),) * 2
        plane = Image.fromarray(light[..., 0].astype("f4")).resize(small, Image.Resampling.LANCZOS)
        picture = Image.fromarray(camera.record(np.atleast_3d(np.asarray(plane)), rng).squeeze())
        picture = picture.resize((SIDE, SIDE), Image.Resampling[processing.upper()])
    else:
        picture = Image.fromarray(camera.record(light, rng).squeeze())
    file = file.with_suffix(".jpg") if processing == "jpeg" else file
    picture.save(file, quality=quality)
    return file


def outcome(photos: list[Path], fault: str, seed: int) -> tuple[str, float, bool, bool]:
    """The description, the gain in dB, and whether the PSF was corrected, and warned of."""
    with tempfile.TemporaryDirectory() as folder:
        kind, file, truth, given = draw(photos, fault, seed, Path(folder))
        before = psnr(np.atleast_3d(np.asarray(Image.open(file))) / 255, truth, BORDER)
        result = restore(file, psf=given, workers=1)
    after = psnr(np.moveaxis(result["image"].values, 0, -1) / 255, truth, BORDER)
    said = (result.attrs["record"][key] for key in ("notices", "warnings"))
    return kind, after - before, *(any("given PSF" in line for line in lines) for lines in said)


def main() -> bool:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("fault", choices=["exact", "wide", "reflected"])
    parser.add_argument("--photos", type=Path, required=True, metavar="FOLDER")
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(5000, 5200), metavar=("FIRST", "END")
    )
    options = parser.parse_args()
    logging.disable()
    photos, rows = sorted(options.photos.iterdir()), []
    for seed in range(*options.seeds):
        kind, gain, corrected, warned = outcome(photos, options.fault, seed)
        said = "warned" if warned else "corrected" * corrected
        print(f"{seed} {kind:38} {gain:+6.2f} dB {said}", flush=True)
        rows.append((gain, corrected, warned))
    gains, corrected, warned = np.transpose(rows)
    silent = int(np.sum((gains < -HARM) & (corrected + warned == 0)))
    print(f"mean gain {gains.mean():.2f} dB")
    print(f"{corrected.sum():.0f} corrected with a notice, {warned.sum():.0f} warned of")
    print(f"{np.sum(gains < -HARM)} lose over {HARM} dB, {silent} of them in silence")
    return (
        np.mean(corrected + warned > 0) <= MOST_NEEDLESS if options.fault == "exact" else not silent
    )


if __name__ == "__main__":
    sys.exit(not main())
