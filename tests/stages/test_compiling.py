"""Compiled loops, where their code can be cached and where it cannot."""

import importlib.util
import sys

import numba
import pytest

MODULE = """\
from unsmear.stages.operators.compiled import compiled

@compiled
def doubled(number):
    return 2 * number
"""


@pytest.mark.parametrize("writable", [True, False])
def test_code_is_cached_if_it_can_be_and_runs_either_way(writable, tmp_path, monkeypatch):
    (tmp_path / "loops.py").write_text(MODULE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    if not writable:  # a file in a folder's place stops even root
        (tmp_path / "__pycache__").touch()
        for name in ("HOME", "XDG_CACHE_HOME"):
            monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    spec = importlib.util.spec_from_file_location("loops", tmp_path / "loops.py")
    loops = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "loops", loops)
    spec.loader.exec_module(loops)
    assert loops.doubled(21) == 42
    assert bool(list(tmp_path.rglob("*.nbc"))) == writable
