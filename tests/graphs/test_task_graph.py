import threading

import numpy as np
import pytest
import toys
from dask.system import CPU_COUNT
from dask.utils import key_split
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits
from unsmear.pipeline import InputError, RunError, restore
from unsmear.pipeline.executors.threads import Threads

two_cores = pytest.mark.skipif(CPU_COUNT < 2, reason="needs two cores")


def test_each_stage_shows_under_its_name_with_a_task_per_patch_and_tile(desk, monkeypatch):
    names, run = [], Threads.run

    def listening(self, tasks, *rest):
        names.extend(key_split(task.key) for task in tasks)
        return run(self, tasks, *rest)

    monkeypatch.setattr(Threads, "run", listening)
    restore(desk, graph="toy.toml", tile=40)
    stages = "load", "toy-patches", "toy-boxes", "toy-first", "toy-smooth"
    assert [names.count(name) for name in stages] == [1, 1, 3, 1, 6]


def test_patches_join_with_padded_psfs_and_averaged_noise(desk, events):
    restore([desk, desk], graph="toy.toml")
    (joined,) = (details[0] for event, *details in events if event == "first")
    assert joined["patch_x"].values.tolist() == [0, 1, 2]
    assert joined["dy"].values.tolist() == list(range(-3, 4))
    np.testing.assert_allclose(joined[0, 1, 0], np.pad(np.full((3, 3), 1 / 9), 2))
    np.testing.assert_allclose(joined[2, 0, 0], np.full((7, 7), 1 / 49))
    assert joined["noise"].values.tolist() == [2, 2]


@pytest.mark.parametrize(("start", "expected"), [("rough", [0, 1, 2]), ("psf", [0, 0, 0])])
def test_an_input_of_full_length_is_split_and_a_shorter_one_shared(desk, events, start, expected):
    with open("toy.toml", "a") as file:  # noqa: PTH123
        file.write(
            f'[again]\nuse = "toy-boxes"\ninputs = {{ patches = "patches", start = "{start}" }}'
        )
    restore(desk, graph="toy.toml", overrides={"image.inputs.psf": "again"})
    starts = {e[1]: e[2]["patch_x"].item() for e in events if e[0] == "boxes" and e[2] is not None}
    assert [starts[number] for number in range(3)] == expected


def test_no_patches_give_none_which_only_a_willing_stage_receives(desk, events, tmp_path):
    with pytest.raises(InputError, match=r"\[psf\] found nothing"):
        restore(desk, graph="toy.toml", overrides={"patches.count": 0})
    assert events == [("patches",)]
    (tmp_path / "either.toml").write_text(
        'extends = "toy.toml"\npatches.count = 0\ngiven.use = "given-psf"\n'
        'psf = { use = "toy-either", inputs = { psf = "rough", fallback = "given" } }'
    )
    result = restore(desk, graph="either.toml", psf=np.ones((5, 5)))
    assert abs(result["image"][0] - toys.smoothed(desk, 5)).max() < 0.6


@two_cores
def test_independent_tables_run_side_by_side(desk, monkeypatch, tmp_path):
    meeting = threading.Barrier(2)
    monkeypatch.setattr(toys, "spy", lambda event, *_: event == "boxes" and meeting.wait(30))
    (tmp_path / "two.toml").write_text(
        'extends = "toy.toml"\npatches.count = 1\npsf.inputs.fallback = "other"\n'
        'other = { use = "toy-boxes", inputs = { patches = "patches" } }'
    )
    stages = restore(desk, graph="two.toml").attrs["record"]["stages"]
    assert {stage["table"] for stage in stages} >= {"rough", "other"}


def test_the_record_gathers_each_tables_journal(desk):
    record = restore(desk, graph="toy.toml", tile=50).attrs["record"]
    (rough,) = (stage for stage in record["stages"] if stage["table"] == "rough")
    assert rough["tasks"] == 3
    assert rough["choices"] == {"psf_size": [3, 5, 7], "shape": "box"}
    assert rough["traces"]["change, patch 2"] == [1, None]
    assert record["notices"].count("These are boxes.") == 1
    assert record["tiling"] == {"tile": [50, 50], "halo": 3, "tiles": 4, "resumed": 0}


def test_any_tiling_equals_a_direct_convolution(desk):
    kernel = np.zeros((9, 9))
    kernel[0, 1], kernel[4, 4], kernel[8, 6] = 0.2, 0.5, 0.3
    sides = st.integers(20, 70)

    @settings(max_examples=15)
    @given(sides, sides, st.integers(16, 40), st.integers(1, 2))
    def check(rows, columns, tile, workers):
        pixels = toys.picture((rows, columns))
        result = restore(pixels, graph="known.toml", psf=kernel, tile=tile, workers=workers)
        around = np.pad(pixels, 4, mode="symmetric")
        direct = sum(
            kernel[y, x] * around[8 - y : 8 - y + rows, 8 - x : 8 - x + columns]
            for y, x in np.argwhere(kernel)
        )
        assert abs(result["image"].values[0] - direct).max() < 0.6

    check()


def test_many_workers_make_no_more_busy_threads_than_cores(desk, monkeypatch):
    threads, pools = set(), set()

    def look(*_):
        threads.add(threading.get_ident())
        pools.update(pool["num_threads"] for pool in threadpool_info())

    monkeypatch.setattr(toys, "spy", look)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    with threadpool_limits(2):
        before = threadpool_info()
        restore(desk, graph="toy.toml", tile=24, workers=16 * CPU_COUNT)
        assert threadpool_info()[: len(before)] == before
    assert 1 <= len(threads) <= CPU_COUNT
    assert pools == {1}


def test_a_failing_stage_is_named_with_its_patch(desk, monkeypatch):
    monkeypatch.setattr(toys, "spy", lambda *event: event[:2] == ("boxes", 1) and 1 / 0)
    with pytest.raises(RunError, match=r'\[rough\]: the stage "toy-boxes" failed on patch 1: Zero'):
        restore(desk, graph="toy.toml")


@pytest.mark.parametrize(("count", "size"), [(0, 5), (3, 3)])
def test_a_branch_runs_only_when_its_table_gave_anything(desk, events, tmp_path, count, size):
    (tmp_path / "branch.toml").write_text(
        'extends = "toy.toml"\ngiven.use = "given-psf"\nrough.when = "patches"\n'
        'psf = { when = "patches", otherwise = "given" }'
    )
    result = restore(
        desk, graph="branch.toml", psf=np.ones((5, 5)), overrides={"patches.count": count}
    )
    assert abs(result["image"][0] - toys.smoothed(desk, size)).max() < 0.6
    assert ("first" in [event[0] for event in events]) == bool(count)


@pytest.mark.parametrize(
    ("key", "table", "cause"),
    [
        ("psf.when", "paches", '"patches"'),
        ("psf.otherwise", "frames", "must give"),
        ("image.when", "psf", "always made"),
    ],
)
def test_a_branch_that_cannot_work_is_refused(desk, key, table, cause):
    with pytest.raises(InputError, match=cause):
        restore(desk, graph="toy.toml", overrides={key: table})
