import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from unsmear.graphs.tiling import MIN_TILE, TARGET_TASK_BYTES, Tiling, choose_tiling, task_bytes
from unsmear.stages.model.registry import Footprint

FOOTPRINT = Footprint(halo=64, padding=29, bytes_per_pixel=80)


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


@given(pairs(1, 60), pairs(3, 70), st.integers(0, 40))
def test_tiles_cover_each_pixel_once_and_windows_hold_their_halo(shape, tile, halo):
    tiling, pixels = Tiling(shape, tile, halo), np.arange(np.prod(shape)).reshape(shape)
    covered = np.zeros(shape, int)
    for index in tiling:
        region, window = tiling.region(index), tiling.window(index)
        covered[region] += 1
        assert np.array_equal(pixels[window][tiling.within_window(index)], pixels[region])
        for inner, outer, length in zip(region, window, shape, strict=True):
            assert inner.start - outer.start == min(halo, inner.start)
            assert outer.stop - inner.stop == min(halo, length - inner.stop)
    assert (covered == 1).all()
    assert len(tiling) == len(list(tiling))


@given(pairs(1, 12_000), st.integers(0, 300), st.integers(10**7, 10**9))
def test_a_chosen_tile_fits_the_memory_if_any_does(shape, halo, memory):
    footprint = Footprint(halo, halo // 2, 80)
    tiling = choose_tiling(shape, footprint, memory)
    assert task_bytes(tiling, footprint) <= memory or max(tiling.tile) <= MIN_TILE
    assert all(0 < side <= length for side, length in zip(tiling.tile, shape, strict=True))


@pytest.mark.parametrize("shape", [(2051, 2051), (4096, 4096), (3000, 4000), (12953, 9001)])
def test_default_tiles_are_even_and_their_canvases_near_1024(shape):
    tiling = choose_tiling(shape, FOOTPRINT, 10**10)
    assert 640**2 <= task_bytes(tiling, FOOTPRINT) / 80 <= 1152**2
    last = tiling.region((tiling.grid[0] - 1, tiling.grid[1] - 1))
    assert all(s.stop - s.start > 0.9 * side for s, side in zip(last, tiling.tile, strict=True))
    assert tiling == choose_tiling(shape, FOOTPRINT, 2 * 10**8)


def test_a_small_picture_is_one_tile_and_a_medium_one_feeds_two_cores():
    assert len(choose_tiling((256, 300), FOOTPRINT, 10**10)) == 1
    assert len(choose_tiling((900, 900), FOOTPRINT, 10**10)) == 2


def test_a_long_burst_gets_smaller_tiles_unless_the_halo_would_take_them_over():
    burst = Footprint(halo=64, padding=29, bytes_per_pixel=900)
    assert task_bytes(choose_tiling((2400, 3200), burst, 10**11), burst) <= TARGET_TASK_BYTES
    wide = Footprint(halo=300, padding=151, bytes_per_pixel=900)
    assert min(choose_tiling((9000, 9000), wide, 10**11).tile) > 3 * wide.halo
