"""The cases of quality.py: blurred frames, and the sharp picture that they show."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import blurs
import numpy as np
from numpy.random import Generator
from pictures import light_to_srgb, middle, read_photo, srgb_to_light, with_headroom
from scipy.io import loadmat
from unsmear.pipeline.simulation.blurs import blur

Groups = Sequence[Sequence[int]]
SIDE = 424
"""Of a simulated scene; its frames are smaller by the kernels' support."""


@dataclass
class Case:
    name: str
    frames: list[np.ndarray]
    truth: np.ndarray
    psf: np.ndarray | None = None
    """The first frame's, for the peer."""
    psf_given: bool = False
    """Whether unsmear gets it too."""
    psf_size: int = 27
    """A support that holds the blur."""
    border: int = 15
    fit_tone: bool = False
    suffix: str = ".png"
    builds_on: str | None = None
    """An earlier case with only some of these frames, which must not score higher."""


def levin(folder: Path, count: int) -> Iterator[Case]:
    for scene in (5, 6, 7, 8):
        for group in np.arange(1, 9).reshape(-1, count):
            shots = [loadmat(folder / f"im{scene:02}_flit{shake:02}.mat") for shake in group]
            yield Case(
                f"im{scene}-{_joined(group)}",
                [shot["y"] for shot in shots],
                truth=shots[0]["x"],
                psf=np.flip(shots[0]["f"]),  # the set stores kernels for correlation
                psf_size=4 + max(len(shot["f"]) for shot in shots),
            )


def koehler(folder: Path, groups: Groups, psf_size: int = 49) -> Iterator[Case]:
    for scene in (1, 2):
        truth = read_photo(folder / f"GroundTruth{scene}.jpg", colour=True)
        for group in groups:
            frames = [read_photo(folder / f"Blurry{scene}_{n}.png", colour=True) for n in group]
            name = f"scene{scene}-{_joined(group)}"
            yield Case(name, frames, truth, psf_size=psf_size, border=50, fit_tone=True)


def tripod(folder: Path) -> Iterator[Case]:
    truth = read_photo(folder / "sharp_000.jpg", colour=True)
    for group in ([2, 4, 6], [1, 3, 7, 9], range(1, 15)):
        frames = [read_photo(folder / f"REG_{number:03}.jpg", colour=True) for number in group]
        yield Case(f"{len(frames)}-frames", frames, truth, psf_size=41, border=40, fit_tone=True)


def tripod_singles(folder: Path) -> Iterator[Case]:
    truth = read_photo(folder / "sharp_000.jpg", colour=True)
    for number in range(1, 15):
        frame = read_photo(folder / f"REG_{number:03}.jpg", colour=True)
        yield Case(str(number), [frame], truth, border=40, fit_tone=True, suffix=".jpg")


def scenes(path: Path, rng: Generator) -> Iterator[Case]:
    scene = with_headroom(_scene(path))
    for snr in (40, 25):
        kernels = [blurs.shake(15, rng), blurs.shake(21, rng)]
        yield _photographed(f"shake-{snr}dB", scene, kernels, scene.std() * 10 ** (-snr / 20), rng)
    kernels = [blurs.speckle(rng) for _ in range(4)]
    yield _photographed("turbulence", scene, kernels, 0.02 * scene.std(), rng)


def night(path: Path, rng: Generator) -> Iterator[Case]:
    """What is nearly white becomes a lamp of up to eight times the sensor's range."""
    photons = 2000
    scene = middle(read_photo(path, colour=True), 512)
    light = scene * np.interp(scene.min(axis=2, keepdims=True), (0.9, 1), (1, 8))
    for count in (1, 2):
        kernels = [blurs.shake(19, rng) for _ in range(count)]
        counts = [rng.poisson(photons * blur(light, kernel).clip(0)) for kernel in kernels]
        frames = [counted / photons for counted in counts]
        yield Case(str(count), frames, blurs.inside(light).clip(0, 1), kernels[0])


def rolled(path: Path, rng: Generator) -> Iterator[Case]:
    scene = read_photo(path)
    for count in (2, 3):
        frames = [blurs.noisy(blurs.rolled(scene, 8, 2, rng), 0.004, rng) for _ in range(count)]
        yield Case(str(count), frames, blurs.inside(scene), psf_size=35)


def wrong_psf(path: Path, rng: Generator) -> Iterator[Case]:
    """The errors that Ji and Wang (2012) study: a wrong angle, or too wide a blur."""
    for kind, true, given in (
        ("motion", blurs.streak(20, 10), blurs.streak(20, 20)),
        ("box", blurs.box(15), blurs.box(17)),
        ("gaussian", blurs.gaussian(2), blurs.gaussian(3)),
    ):
        for levels in (0, 5):
            case = _photographed(f"{kind}-{levels}", _scene(path), [true], levels / 255, rng)
            case.psf, case.psf_given = given, True
            yield case


def known_psf(path: Path, rng: Generator) -> Iterator[Case]:
    for sigma in (0.003, 0.02):
        case = _photographed(str(sigma), _scene(path), [blurs.shake(19, rng)], sigma, rng)
        case.psf_given, case.border = True, 2
        yield case


def already_sharp(path: Path, rng: Generator) -> Iterator[Case]:
    scene = blurs.inside(_scene(path))
    for count in (1, 2):
        yield Case(str(count), [blurs.noisy(scene, 0.01, rng) for _ in range(count)], scene)


def bursts(path: Path, rng: Generator) -> Iterator[Case]:
    """Ever more frames of one burst; then five, with a copy and with another scene among them."""
    scene = with_headroom(_scene(path))
    kernels = [blurs.shake(rng.uniform(11, 21), rng) for _ in range(20)]
    whole = _photographed("", scene, kernels, 0.01, rng)
    frames, five = whole.frames, whole.frames[:5]
    for name, taken, builds_on in (
        ("2", frames[:2], None),
        ("5", five, "2"),
        ("10", frames[:10], "5"),
        ("20", frames, "10"),
        ("5+duplicate", [*five, frames[1]], "5"),
        ("5+duplicate+outlier", [*five, frames[1], np.flip(frames[5])], "5"),
    ):
        yield Case(name, taken, whole.truth, whole.psf, builds_on=builds_on)


def jpeg(path: Path, rng: Generator) -> Iterator[Case]:
    """Light is blurred, and only then bent by the sRGB curve and compressed, as in a camera."""
    scene = middle(read_photo(path, colour=True), SIDE)
    kernels = [blurs.shake(15, rng), blurs.shake(21, rng)]
    linear = _photographed("", srgb_to_light(scene), kernels, 0.002, rng)
    frames = [light_to_srgb(frame) for frame in linear.frames]
    yield Case("pair", frames, blurs.inside(scene), kernels[0], suffix=".jpg")
    yield Case("single", frames[:1], blurs.inside(scene), kernels[0], suffix=".jpg")


def sharp_jpeg(path: Path, rng: Generator) -> Iterator[Case]:
    """Only a lens's softness and the compression, which must not be taken for a blur."""
    light = srgb_to_light(middle(read_photo(path, colour=True), SIDE))
    scene = light_to_srgb(blur(light, blurs.gaussian(0.6)))
    yield Case("single", [blurs.noisy(scene, 0.004, rng)], scene, suffix=".jpg")


def _scene(path: Path) -> np.ndarray:
    return middle(read_photo(path), SIDE)


def _photographed(
    name: str, scene: np.ndarray, kernels: list[np.ndarray], sigma: float, rng: Generator
) -> Case:
    frames = [blurs.noisy(blur(scene, kernel), sigma, rng) for kernel in kernels]
    return Case(name, frames, blurs.inside(scene), kernels[0])


def _joined(numbers: Sequence[int]) -> str:
    return "+".join(map(str, numbers))


REAL: dict[str, tuple[str, Callable[[Path], Iterator[Case]]]] = {
    "levin-1": ("levin", lambda folder: levin(folder, 1)),
    "levin-2": ("levin", lambda folder: levin(folder, 2)),
    "levin-4": ("levin", lambda folder: levin(folder, 4)),
    "koehler-1": ("koehler", lambda folder: koehler(folder, [[1], [6], [7], [12]])),
    "koehler-2": ("koehler", lambda folder: koehler(folder, [[1, 6], [5, 7], [4, 12]])),
    "koehler-large": ("koehler", lambda folder: koehler(folder, [[11, 9], [9]], 141)),
    "burst": ("tripod", tripod),
    "burst-1": ("tripod", tripod_singles),
}
"""Each with the option that names its folder."""

_KINDS = ("camera.png", "astronaut.png", "gravel.png", "page.png", "ihc.png")
_PHOTOGRAPHS = ("astronaut.png", "coffee.png", "chelsea.png", "motorcycle_left.png")
_STARS = "hubble_deep_field.jpg"
SIMULATED: dict[str, tuple[Sequence[str], Callable[[Path, Generator], Iterator[Case]]]] = {
    "scenes": ([*_KINDS, _STARS], scenes),
    "night": (["rocket.jpg"], night),
    "rolled": (["coffee.png", "motorcycle_left.png"], rolled),
    "wrong-psf": (["camera.png", "astronaut.png"], wrong_psf),
    "known-psf": ([*_KINDS, _STARS], known_psf),
    "already-sharp": (["camera.png", "astronaut.png", "page.png"], already_sharp),
    "bursts": (["astronaut.png"], bursts),
    "jpeg": (_PHOTOGRAPHS, jpeg),
    "sharp-jpeg": (_PHOTOGRAPHS, sharp_jpeg),
}
"""Each with the samples of scikit-image that it uses by default."""
