"""Compiled loops, where their code can be cached and where it cannot."""

import errno
import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
from unsmear.stages.operators.compiled import awaits_compiling, callback, is_compiling

MODULE = """\
from unsmear.stages.operators.compiled import compiled

@compiled
def doubled(number):
    return 2 * number
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Gives a function that defines the loop anew, as a new process would."""
    (tmp_path / "loops.py").write_text(MODULE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def define():
        spec = importlib.util.spec_from_file_location("loops", tmp_path / "loops.py")
        loops = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loops", loops)
        spec.loader.exec_module(loops)
        return loops.doubled

    return define


@pytest.mark.parametrize("writable", [True, False])
def test_code_is_cached_if_it_can_be_and_runs_either_way(start, writable, tmp_path, monkeypatch):
    if not writable:  # a file in a folder's place stops even root
        (tmp_path / "__pycache__").touch()
        for name in ("HOME", "XDG_CACHE_HOME"):
            monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    assert start()(21) == 42
    assert bool(list(tmp_path.rglob("*.nbc"))) == writable


def test_an_installed_package_gets_no_files_that_would_outlast_it(start, tmp_path, monkeypatch):
    (tmp_path / "__init__.py").touch()
    monkeypatch.setattr("unsmear.stages.operators.compiled._PACKAGE", tmp_path)
    first, second = start(), start()
    assert (first(21), second(21), len(second.stats.cache_hits)) == (42, 42, 1)
    assert {file.suffix for file in tmp_path.glob("__pycache__/*")} <= {".pyc"}


def test_a_cache_over_quota_only_costs_time(start, tmp_path, monkeypatch):
    def over_quota(file, _):
        file.touch()
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(Path, "write_bytes", over_quota)
    assert start()(21) == 42
    assert {file.suffix for file in tmp_path.glob("__pycache__/*")} <= {".pyc"}


@pytest.mark.parametrize(
    "harm", [lambda data: data[: len(data) // 2], lambda data: data[:500] + bytes(99) + data[599:]]
)
def test_a_damaged_cache_is_compiled_and_written_again(start, tmp_path, harm):
    start()(21)
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(harm(file.read_bytes()))
    second, third = start(), start()
    assert (second(21), third(21)) == (42, 42)
    assert (len(second.stats.cache_hits), len(third.stats.cache_hits)) == (0, 1)


def test_two_workers_that_save_at_once_keep_both_signatures(start, tmp_path):
    start()(21)
    saved = {file: file.read_bytes() for file in tmp_path.rglob("*.nb?")}
    for file in saved:  # the second worker has not seen them yet
        file.unlink()
    start()(0.25)
    for file, data in saved.items():  # and the first one's code is the last to arrive
        if file.suffix == ".nbc":
            file.write_bytes(data)
    later = start()
    assert (later(0.25), later(21)) == (0.5, 42)
    assert len(later.stats.cache_hits) == 2


def test_a_callback_has_the_same_cache(start, tmp_path):
    def define():
        return callback(start().py_func, numba.int64(numba.int64))

    define()
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:100])
    assert [(one.ctypes(21), one.cache_hits) for one in (define(), define())] == [(42, 0), (42, 1)]


def test_a_process_waits_for_the_code_that_another_is_compiling(start, tmp_path):
    other = """
import loops, time
from numba.core import event
class Slow(event.Listener):
    def on_start(self, _): print(flush=True); time.sleep(0.5)
    def on_end(self, _): pass
event.register("numba:compile", Slow())
loops.doubled(21)
"""
    doubled, environment = start(), os.environ | {"NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-c", other]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("unsmear.stages.operators.compiled._WAIT_SECONDS", 300)
            assert (doubled(21), len(doubled.stats.cache_hits)) == (42, 1)


def test_a_process_that_hangs_while_compiling_only_costs_time(start, monkeypatch):
    monkeypatch.setattr("unsmear.stages.operators.compiled._WAIT_SECONDS", 0.1)
    with ThreadPoolExecutor(1) as pool, start()._cache.files.locked():
        assert pool.submit(start(), 21).result() == 42


def test_it_is_known_whether_compiling_is_to_come_or_under_way(start):
    doubled, seen = start(), []
    assert awaits_compiling(sys.modules["loops"])
    with pytest.MonkeyPatch.context() as patch:
        compile_now = doubled._compiler.compile
        patch.setattr(
            doubled._compiler, "compile", lambda *a: seen.append(is_compiling()) or compile_now(*a)
        )
        doubled(21)
    assert (seen, is_compiling(), awaits_compiling(sys.modules["loops"])) == ([True], False, False)


def test_edited_source_is_compiled_again(start, tmp_path):
    start()(21)
    (tmp_path / "loops.py").write_text(MODULE.replace("2 *", "20 *"))
    assert start()(21) == 420
