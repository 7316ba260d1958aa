"""Make the pictures of troubleshooting.md again, and check that each remedy helps.

The scene is the demo's street. Each picture shows an input, a poor result, and its remedies.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import unsmear
from figures import Panel, save
from unsmear.pipeline.demo import scene
from unsmear.pipeline.demo.running import psnr
from unsmear.pipeline.simulation.blurs import disc, turned
from unsmear.stages.operators.boxes import grown

HERE = Path(__file__).parent
SEED, ZOOM = 4, 2
BOARD = np.s_[296:376, 126:386]

Pictures = dict[str, np.ndarray]
"""By caption, each (c, y, x) in 8 bits."""


def restored(frame: np.ndarray, psf: np.ndarray | None = None, **options) -> np.ndarray:
    return unsmear.deconvolve(frame, psf, axes="syx", quiet=True, **options)


def defocus(radius: float) -> np.ndarray:
    return disc(radius, scene.SUPPORT).astype(np.float32)


def ringing(street: np.ndarray, rng: np.random.Generator) -> Pictures:
    """The given kernel has a third of its light on a wrong path."""
    kernel = scene.shake(rng, 17)
    frame = scene.photograph(street, kernel, rng)
    wrong = 0.65 * kernel + 0.35 * turned(kernel, 1j)
    return {
        "Input": frame,
        "A wrong --psf": restored(frame, wrong),
        "--strength 0.5": restored(frame, wrong, strength=0.5),
        "No --psf": restored(frame),
    }


def grain(street: np.ndarray, rng: np.random.Generator) -> Pictures:
    """A noisy picture is sharpened beyond what its noise allows."""
    blurred = scene.photograph(street, kernel := defocus(2), rng)
    frame = (blurred + rng.normal(0, 6, blurred.shape)).round().clip(0, 255).astype(np.uint8)
    return {
        "Input": frame,
        "--strength 2": restored(frame, kernel, strength=2),
        "--strength 1": restored(frame, kernel),
    }


def soft(street: np.ndarray, rng: np.random.Generator) -> Pictures:
    """The given kernel has under half the true radius."""
    frame = scene.photograph(street, defocus(3.5), rng)
    return {
        "Input": frame,
        "A narrow --psf": restored(frame, defocus(1.5)),
        "No --psf": restored(frame),
    }


def nothing(street: np.ndarray, rng: np.random.Generator) -> Pictures:
    """Only the board moved."""
    frame = scene.photograph(street, defocus(0.5), rng)
    frame[:, *BOARD] = scene.photograph(street, scene.shake(rng, 11), rng)[:, *BOARD]
    return {"Input": frame, "No option": restored(frame), "--within": restored(frame, within=BOARD)}


SYMPTOMS = {
    "ringing": (ringing, np.s_[180:260, 300:408]),
    "grain": (grain, np.s_[190:270, 270:410]),
    "soft": (soft, np.s_[190:270, 270:410]),
    "nothing": (nothing, np.s_[288:368, 180:320]),
}
"""Each with the crop that is shown; a little more is scored."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"Of {', '.join(SYMPTOMS)}.")
    names, faults = parser.parse_args().names or SYMPTOMS, []
    if unknown := set(names) - set(SYMPTOMS):
        parser.error(f"there is no picture {unknown.pop()}")
    for name in names:
        make, crop = SYMPTOMS[name]
        rng = np.random.default_rng(SEED)
        street = scene.draw_scene(rng)
        truth, around = (
            scene.photograph(street, None, rng),
            grown(crop, scene.SUPPORT, street.shape),
        )
        panels = [
            Panel(
                caption,
                pixels[:, *crop].repeat(ZOOM, 1).repeat(ZOOM, 2),
                psnr(pixels[:, *around], truth[:, *around]),
            )
            for caption, pixels in make(street, rng).items()
        ]
        print(f"{name}:", "; ".join(panel.title for panel in panels), flush=True)
        _, poor, *remedies = panels
        faults += [f"{name}: {r.caption} does not help." for r in remedies if r.score <= poor.score]
        save([panels], HERE / f"symptom-{name}.webp")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
