import gc
import os
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
os.environ.pop("UNSMEAR_TRACEBACK", None)
# The workers of pytest-xdist fill the cores, and inherit this. Spare BLAS threads would only spin.
for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from walking through the imported libraries again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


@pytest.fixture(autouse=True, scope="session")
def no_waiting_for_the_disk():
    """No test can cut the power. Windows keeps the call, since it refuses some handles."""
    with pytest.MonkeyPatch.context() as patch:
        if os.name == "posix":
            patch.setattr(os, "fsync", os.fstat)
        yield


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))


@dataclass
class Ending:
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, monkeypatch):
    """Run the command line in this process."""
    from unsmear.pipeline.cli.entry import run_command

    monkeypatch.setattr("unsmear.pipeline.compiling.is_first_run", lambda: False)

    def run(*words):
        status = run_command([str(word) for word in words])
        return Ending(status, *capsys.readouterr())

    return run


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """A working folder with scan.tif and the graphs toy.toml and known.toml; gives the scan."""
    import toys

    monkeypatch.chdir(tmp_path)
    (tmp_path / "toy.toml").write_text(toys.GRAPH)
    (tmp_path / "known.toml").write_text(toys.KNOWN)
    return toys.write_scan(tmp_path / "scan.tif")


@pytest.fixture
def upgrade(desk, tmp_path, monkeypatch):
    """Makes toy.toml the built-in graph "toy"; gives a function that acts as a later version.

    In that version, the table [psf] has given way to [first], and [rough] has another default.
    """
    import toys
    from unsmear.graphs import definition

    file = tmp_path / "builtin" / "toy.toml"
    file.parent.mkdir()
    file.write_text(toys.GRAPH)
    monkeypatch.setattr(definition, "BUILTIN", file.parent)

    def install():
        later = toys.GRAPH.replace("[psf]", "[first]").replace('psf = "psf"', 'psf = "first"')
        file.write_text(later.replace('"toy-boxes"', '"toy-boxes"\npsf_size = 7'))
        monkeypatch.setattr("unsmear.pipeline.outputs.store.store.__version__", "99")

    return install


@pytest.fixture
def events(monkeypatch):
    """The toy stages' tasks, as they start."""
    import toys

    seen = []
    monkeypatch.setattr(toys, "spy", lambda *event: seen.append(event))
    return seen
