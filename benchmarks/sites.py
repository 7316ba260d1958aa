"""What the trials on clusters share: namespaces of their own, a soft scan, and waiting."""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

_INSIDE = "UNSMEAR_TRIAL_IN_NAMESPACE"
_BLUR = 1.5


def enter_namespaces() -> None:
    """Start again with no network but a loopback. Every process inside ends with this one."""
    if os.environ.get(_INSIDE) and os.getpid() == 1:
        shell("ip link set lo up")
        return
    if os.geteuid():
        sys.exit("This trial makes network namespaces, so it must run as root.")
    own = "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"
    direct = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    os.execvpe("unshare", ["unshare", *own, sys.executable, *sys.argv], direct | {_INSIDE: "1"})


def shell(command: str) -> str:
    return subprocess.run(
        shlex.split(command), check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def wait_for(what: str, holds: Callable[[], object], seconds: float = 600) -> None:
    end = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > end:
            sys.exit(f"FAILED: {what} did not happen in {seconds:.0f} s.")
        time.sleep(0.5)


def require(fact: str, holds: object) -> None:
    if not holds:
        sys.exit(f"FAILED: {fact}")
    print(f"ok: {fact}", flush=True)


def write_soft_scan(path: Path, side: int, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    scene = np.where(ndimage.gaussian_filter(rng.random((side, side)), 5) > 0.5, 40_000.0, 9_000.0)
    counts = ndimage.gaussian_filter(scene, _BLUR) + rng.normal(0, 150, scene.shape)
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, counts.astype(np.uint16), tile=(128, 128))


def write_psf(path: Path) -> None:
    tifffile.imwrite(path, ndimage.gaussian_filter(np.pad([[1]], 6).astype(np.float32), _BLUR))
