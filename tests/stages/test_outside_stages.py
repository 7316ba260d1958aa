"""The example of docs/writing-a-stage.md, installed and run as the page says."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import tifffile
from shaken import HOOK, cartoon, frames_of, psnr

PAGE = (Path(__file__).parents[2] / "docs" / "writing-a-stage.md").read_text(encoding="utf-8")
COMMANDS = {
    "pip": ["-m", "pip"],
    "unsmear": ["-c", "from unsmear.pipeline.cli import main; main()"],
}
OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--target", "site"]


def test_the_worked_example_installs_and_restores_a_picture(tmp_path):
    package = tmp_path / "unsmear-extras"
    package.mkdir()
    for name, text in re.findall(r'```\w+ title="(.+?)"\n(.*?)```', PAGE, re.DOTALL):
        (tmp_path if name == "recipe.toml" else package).joinpath(name).write_text(text)
    frames, truth = frames_of(cartoon(72), [HOOK], 0.003)
    tifffile.imwrite(tmp_path / "blurred.tif", frames[0, 0].astype(np.float32))
    tifffile.imwrite(tmp_path / "psf.tif", HOOK.astype(np.float32))
    paths = filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}

    def run(line):
        program, *words = shlex.split(line)
        words = [sys.executable, *COMMANDS[program], *words, *(OFFLINE if program == "pip" else [])]
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    _, listed, restored = map(run, re.search(r"```sh\n(.*?)```", PAGE, re.DOTALL)[1].splitlines())
    assert "floor" in listed.stdout
    assert "trimmed" in restored.stderr
    assert psnr(tifffile.imread(tmp_path / "sharp.tif"), truth[0]) > psnr(frames[0], truth) + 6
