"""The plugin in a real napari window. These tests run only when their folder is named."""

import threading

import dask.array as da
import napari.qt
import numpy as np
import pytest
import unsmear
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from unsmear.napari import layers
from unsmear.napari.panel import OPTICS, PSF_LAYER
from unsmear.napari.work import Work

PSF = ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.4)
MICROMETRES = {"scale": (0.3, 0.1, 0.1), "units": ("µm",) * 3}


def blocks(shape, seed=0):
    """A scene of squares, and its noisy recording through PSF."""
    rng = np.random.default_rng(seed)
    scene = rng.uniform(40, 210, shape).repeat(11, 0)[: shape[0]].repeat(11, 1)[:, : shape[1]]
    blurred = ndimage.convolve(scene, PSF, axes=(0, 1)) + rng.normal(0, 1, shape)
    return scene, blurred.round().astype("u1")


def spots(seed=0):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(2e4 * (rng.random((10, 32, 40)) < 0.004), (1.5, 1.2, 1.2))
    return rng.poisson(20 + light).astype("u2")


@pytest.fixture(scope="session")
def qapp():
    return napari.qt.get_qapp()


@pytest.fixture
def viewer(qtbot, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    viewer = napari.Viewer()
    viewer.window.resize(1100, 800)
    yield viewer
    viewer.close()


@pytest.fixture
def panel(viewer):
    return viewer.window.add_plugin_dock_widget("unsmear", "Deconvolve")[1]


@pytest.fixture
def press(panel, qtbot):
    def click_and_wait(button=None):
        if button:
            button.native.click()
        qtbot.waitUntil(lambda: not panel.busy, timeout=300_000)
        return panel.messages.native.toPlainText()

    return click_and_wait


def choose(viewer, panel, image, psf=PSF):
    panel.blur.value = PSF_LAYER
    panel.psf_layer.value = viewer.add_image(psf, name="psf", visible=False)
    panel.layer.value = image


def test_a_picture_is_previewed_at_each_strength_and_restored(viewer, panel, press):
    scene, picture = blocks((96, 128, 3))
    place = {"scale": (2, 3), "translate": (50, -20), "rotate": 30}
    image = viewer.add_image(picture, name="wall", rgb=True, **place)
    choose(viewer, panel, image)
    assert panel.axes.value == "yxs"
    panel.part.value = viewer.add_shapes(np.array([[16, 24], [59, 99]]), **place)
    assert "Error" not in press(panel.preview_button)
    preview, expected = viewer.layers["wall preview"], unsmear.deconvolve(picture, PSF)
    assert_array_equal(preview.data, expected[16:60, 24:100])
    assert_allclose(preview.data_to_world((0, 0)), image.data_to_world((16, 24)), atol=1e-6)
    assert (
        panel.status.value == "The PSF has 11 × 11 pixels" and panel.psf_picture.value.max() == 255
    )
    assert "wall preview" not in [layer.name for layer in panel.layer.choices]

    for strength in (0.4, 0):
        panel.strength.value = strength
    press()
    assert_array_equal(viewer.layers["wall preview"].data, picture[16:60, 24:100])

    panel.strength.value = 1
    press()
    press(panel.restore_button)
    restored = viewer.layers["wall restored"]
    assert restored.rgb and "wall preview" not in viewer.layers
    assert_array_equal(restored.data, expected)
    assert_allclose(restored.data_to_world((9, 7)), image.data_to_world((9, 7)), atol=1e-6)
    assert np.std(restored.data - scene) < 0.7 * np.std(picture - scene)


def test_a_stack_is_restored_from_its_optics_and_its_layers_scale(viewer, panel, press):
    film = np.stack([spots(0), spots(1)])
    steps = {name: (first, *MICROMETRES[name]) for name, first in (("scale", 5), ("units", "s"))}
    image = viewer.add_image(film, name="cells", colormap="green", **steps)
    panel.blur.value = OPTICS
    optics = {"aperture": 0.8, "immersion_index": 1, "emission": 520}
    for name, value in optics.items():
        panel.optics[name].value = str(value)
    viewer.dims.set_current_step(0, 1)
    viewer.reset_view(margin=0.5)
    assert "follows from the optics of cells" in press(panel.preview_button)
    preview = viewer.layers["cells preview"]
    assert preview.data.shape == (1, 10, 32, 40) and preview.translate[0] == 5

    panel.as_float.value = True
    press(panel.restore_button)
    restored = viewer.layers["cells restored"]
    optics |= {"pixel_size": 0.1, "plane_spacing": 0.3}
    expected = unsmear.deconvolve(film, axes="tzyx", optics=optics, dtype="float32")
    assert_allclose(restored.data, expected, rtol=1e-3)
    assert (restored.units, restored.colormap.name) == (image.units, "green")
    assert_array_equal(restored.scale, image.scale)


def test_a_multiscale_layer_is_previewed_from_a_few_chunks(viewer, panel, press):
    _, block = blocks((256, 256))
    read = set()

    def load(block_id=None):
        read.add(block_id)
        return block

    finest = da.map_blocks(load, chunks=((256,) * 64,) * 2, meta=np.empty((0, 0), "u1"))
    image = viewer.add_image([finest, np.tile(block[::32, ::32], (64, 64))], name="slide")
    choose(viewer, panel, image)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (9000, 5000), 4
    assert "Error" not in press(panel.preview_button)
    preview = viewer.layers["slide preview"]
    assert_allclose(preview.translate + np.array(preview.data.shape) / 2, (9000, 5000), atol=3)
    assert_allclose(preview.data.shape, np.array(viewer.canvas.size) / 4, atol=3)
    assert len(read) < finest.npartitions / 10
    assert "Save to" in press(panel.restore_button)
    viewer.reset_view()
    box = layers.middle_of(layers.box_in_view(viewer, image, "yx"))
    assert box == (slice(8192 - 512, 8192 + 512),) * 2


def test_a_lazy_layer_is_restored_into_a_store_after_a_cancelled_try(
    viewer, panel, press, qtbot, tmp_path, monkeypatch
):
    _, picture = blocks((200, 640))
    image = viewer.add_image(zarr.create_array({}, data=picture, chunks=(64, 64)), name="scan")
    choose(viewer, panel, image)
    panel.store.value = tmp_path / "sharp.zarr"
    go_on, threads, advance = threading.Event(), set(), Work.advance

    def held_at_the_first_tile(work, label):
        threads.add(threading.current_thread())
        if label == "image":
            assert go_on.wait(300)
        advance(work, label)

    monkeypatch.setattr(Work, "advance", held_at_the_first_tile)
    panel.restore_button.native.click()
    qtbot.waitUntil(lambda: "Removing the blur" in panel.status.value, timeout=300_000)
    panel.cancel_button.native.click()
    go_on.set()
    press()
    assert panel.status.value == "Cancelled" and "scan restored" not in viewer.layers
    assert threading.main_thread() not in threads

    assert "Resuming" in press(panel.restore_button)
    restored = viewer.layers["scan restored"]
    assert restored.multiscale and isinstance(restored.data[0], da.Array)
    assert_array_equal(restored.data[0], unsmear.deconvolve(picture, PSF))
    panel.strength.value = 0
    assert "overwrite" in press(panel.restore_button)
    panel.overwrite.value = True
    press(panel.restore_button)
    assert_array_equal(viewer.layers[-1].data[0], picture)


def test_faults_and_warnings_are_told_in_the_panel(viewer, panel, press):
    assert "Open a picture" in press(panel.preview_button)
    image = viewer.add_image(blocks((16, 24))[1], name="<b>tiny</b>")
    assert "Warning: the picture is too small" in press(panel.restore_button)
    panel.axes.value = "zyx"
    assert "Error: <b>tiny</b> has the shape (16, 24)" in press(panel.preview_button)
    panel.axes.value = "yx"
    choose(viewer, panel, image, np.zeros((3, 3)))
    assert "Error: The PSF" in press(panel.preview_button)
    panel.part.value = viewer.add_shapes()
    assert "has no shape yet" in press(panel.preview_button)


def test_the_network_can_be_turned_off_and_a_store_keeps_its_name(viewer, panel, press, tmp_path):
    panel.layer.value = viewer.add_image(blocks((48, 48))[1], name="wall")
    assert "network" in press(panel.preview_button)
    panel.no_network.value = True
    assert "network" not in press()
    panel.store.value = tmp_path / "wall 0.5"
    press(panel.restore_button)
    assert unsmear.verify(tmp_path / "wall 0.5.zarr")["sound"]
