"""Follow napari.md in a real napari window, check the result, and take its screenshot again.

It needs the extra `napari`, a Qt binding and a display, such as that of `xvfb-run`.
"""

import time
from contextlib import chdir

import numpy as np
import tifffile
from PIL import Image
from qtpy.QtWidgets import QApplication
from run import HERE, blocks, followed


def wait_for(panel) -> None:
    while QApplication.processEvents() or panel.busy:
        time.sleep(0.1)
    assert "Error" not in panel.messages.native.toPlainText(), panel.messages.native.toPlainText()


def photograph_a_preview(viewer, panel) -> None:
    viewer.layers["nucleus"].visible = False
    rectangle = np.array([[1.5, 2.0], [14.5, 11.0]])
    panel.part.value = viewer.add_shapes(rectangle, face_color="transparent", units=("µm", "µm"))
    panel.preview_button.native.click()
    wait_for(panel)
    viewer.reset_view()
    shot = viewer.window.screenshot(flash=False)
    Image.fromarray(shot[..., :3]).save(HERE / "napari.webp", quality=85)


def follow(only_check: bool) -> None:
    (code,) = (text for kind, text in blocks("napari") if kind == "python")
    exec(code, names := {})
    viewer = names["viewer"]
    viewer.window.resize(1400, 900)
    _, panel = viewer.window.add_plugin_dock_widget("unsmear", "Deconvolve")
    panel.layer.value, panel.blur.value = viewer.layers["tubulin"], "The microscope's optics"
    for name, value in {"aperture": "1.3", "immersion_index": "1.515", "emission": "520"}.items():
        panel.optics[name].value = value
    if not only_check:
        photograph_a_preview(viewer, panel)
    panel.restore_button.native.click()
    wait_for(panel)
    truth = tifffile.imread("truth.ome.tif")[:, 0].astype(float)
    before, after = (np.std(viewer.layers[n].data - truth) for n in ("tubulin", "tubulin restored"))
    print(f"napari.md: the error falls by {20 * np.log10(before / after):.1f} dB")
    assert after < 0.8 * before
    viewer.close()


if __name__ == "__main__":
    with followed("napari", __doc__) as (folder, only_check), chdir(folder):
        follow(only_check)
