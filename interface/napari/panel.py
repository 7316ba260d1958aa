"""The panel: choose a layer and its blur, preview a part, set the strength, and restore it all."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui import widgets
from napari.layers import Image, Shapes
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from ..pipeline.faults import explain
from ..stages.errors import InputError
from ..stages.model import Array
from . import layers
from .work import Restored, Work

FOUND, PSF_LAYER, OPTICS = "Find it in the picture", "A PSF layer", "The microscope's optics"
VIEW = "The view"
_OPTICS = {
    "aperture": ("Numerical aperture", "as in 1.4"),
    "immersion_index": ("Immersion index", "oil 1.515, water 1.33, air 1"),
    "emission": ("Emission (nm)", "as in 520, or 461,520"),
    "pinhole": ("Pinhole (Airy units)", "only if confocal"),
    "pixel_size": ("Pixel size (µm)", "from the layer's scale"),
    "plane_spacing": ("Plane spacing (µm)", "from the layer's scale"),
}
_POLL_MILLISECONDS, _SETTLE_MILLISECONDS = 100, 250
_THUMBNAIL_SIDE = 96
_FAINTEST_SHOWN = 0.003  # of the peak: the thumbnail is cut to what is brighter


@dataclass(frozen=True)
class _Running:
    work: Work
    show: Callable[[Restored], None]


class Panel(widgets.Container):  # type: ignore[misc]
    """One piece of work runs at a time. A preview that is asked for meanwhile follows it."""

    def __init__(self, napari_viewer: Any) -> None:
        self.viewer = napari_viewer
        self._running: _Running | None = None
        self._preview_layer: Any = None
        self._preview_is_due = False
        super().__init__(widgets=[*self._input_fields(), *self._controls(), *self._displays()])
        self._poll = QTimer(self.native, interval=_POLL_MILLISECONDS)
        self._settle = QTimer(self.native, interval=_SETTLE_MILLISECONDS, singleShot=True)
        self._connect()
        self._layer_changed()
        self._blur_changed()
        self._show_idle()

    @property
    def busy(self) -> bool:
        return self._running is not None or self._settle.isActive()

    def _input_fields(self) -> list[Any]:
        images = partial(self._choices, Image)
        self.layer = widgets.ComboBox(label="Layer", choices=images)
        self.axes = widgets.LineEdit(
            label="Axes", tooltip="t time, c channels, z planes, y, x, s red, green and blue"
        )
        self.blur = widgets.ComboBox(label="Blur", choices=[FOUND, PSF_LAYER, OPTICS])
        self.psf_layer = widgets.ComboBox(label="PSF", choices=images)
        self.optics = {
            "microscope": widgets.ComboBox(label="Microscope", choices=["widefield", "confocal"])
        }
        for name, (label, hint) in _OPTICS.items():
            self.optics[name] = widgets.LineEdit(label=label)
            self.optics[name].native.setPlaceholderText(hint)
        return [self.layer, self.axes, self.blur, self.psf_layer, *self.optics.values()]

    def _controls(self) -> list[Any]:
        self.part = widgets.ComboBox(
            label="Preview of", choices=lambda _: [(VIEW, VIEW), *self._choices(Shapes)]
        )
        self.strength = widgets.FloatSlider(
            label="Strength", value=1, min=0, max=2, step=0.05, tooltip="0 gives the input"
        )
        self.no_network = widgets.CheckBox(text="Never use the trained network")
        self.as_float = widgets.CheckBox(text="Result in float32, which cuts off no peak")
        self.store = widgets.FileEdit(
            label="Save to", mode="w", filter="*.zarr", nullable=True, tooltip="A Zarr store"
        )
        self.overwrite = widgets.CheckBox(text="Overwrite that store")
        self.preview_button = widgets.PushButton(text="Preview")
        self.restore_button = widgets.PushButton(text="Restore all")
        self.cancel_button = widgets.PushButton(text="Cancel")
        buttons = [self.preview_button, self.restore_button, self.cancel_button]
        row = widgets.Container(widgets=buttons, layout="horizontal", labels=False)
        row.margins = 0, 0, 0, 0
        method = [self.part, self.strength, self.no_network]
        return [*method, self.as_float, self.store, self.overwrite, row]

    def _displays(self) -> list[Any]:
        self.progress = widgets.ProgressBar(label="Progress", max=100)
        self.status = widgets.LineEdit(label="Status")
        self.status.native.setReadOnly(True)
        self.psf_picture = widgets.Image(label="PSF used")
        self.psf_picture.native.setFixedHeight(_THUMBNAIL_SIDE)
        self.messages = widgets.TextEdit(label="Messages")
        self.messages.read_only = True
        return [self.progress, self.status, self.psf_picture, self.messages]

    def _connect(self) -> None:
        self.layer.changed.connect(self._layer_changed)
        self.blur.changed.connect(self._blur_changed)
        self.strength.changed.connect(self._renew_preview)
        self.no_network.changed.connect(self._renew_preview)
        self.preview_button.clicked.connect(self.preview)
        self.restore_button.clicked.connect(self.restore_all)
        self.cancel_button.clicked.connect(self.cancel)
        self._poll.timeout.connect(self._follow_work)
        self._settle.timeout.connect(self.preview)
        QApplication.instance().aboutToQuit.connect(self.cancel)

    def _choices(self, kind: Any, _: Any = None) -> list[tuple[str, Any]]:
        found = (layer for layer in self.viewer.layers if isinstance(layer, kind))
        return [(layer.name, layer) for layer in found if layer != self._preview_layer]

    def _layer_changed(self) -> None:
        self.axes.value = "" if self.layer.value is None else layers.guess_axes(self.layer.value)

    def _blur_changed(self) -> None:
        self.psf_layer.visible = self.blur.value == PSF_LAYER
        for field in self.optics.values():
            field.visible = self.blur.value == OPTICS

    def _renew_preview(self) -> None:
        if self._running or self._preview_layer in self.viewer.layers:
            self._settle.start()  # so that a drag asks for one preview, not for each step

    def preview(self) -> None:
        if self._running:
            self._preview_is_due = True
        else:
            self._start(self._preview_work)

    def restore_all(self) -> None:
        self._start(self._whole_work)

    def cancel(self) -> None:
        self._preview_is_due = False
        if self._running:
            self._running.work.cancelled.set()

    def _start(self, make: Callable[[Any, str], _Running]) -> None:
        self.messages.native.clear()
        try:
            if self.layer.value is None:
                raise InputError("Open a picture first.")
            self._running = make(self.layer.value, self.axes.value.strip().lower())
        except InputError as error:
            self._tell(f"Error: {error}")
            return
        self.restore_button.enabled, self.cancel_button.enabled = False, True
        self._poll.start()

    def _preview_work(self, layer: Any, axes: str) -> _Running:
        image = layers.labelled(layer, axes)
        if isinstance(self.part.value, Shapes):
            wanted = layers.box_of_shape(self.part.value, layer, axes)
        else:
            wanted = layers.box_in_view(self.viewer, layer, axes)
        if (box := layers.middle_of(wanted)) != wanted:
            self._tell(f"Note: a preview covers at most {layers.PREVIEW_SIDE} pixels a side.")
        corner = {"y": box[0].start, "x": box[1].start}
        if "t" in axes:
            corner["t"] = layers.current_index(self.viewer, layer, axes.index("t"))
            image = image.isel(t=[corner["t"]])
        settings = layers.settings_like(layer, axes, corner)
        # It covers the input, even if that is an additive channel.
        settings |= {"name": f"{layer.name} preview", "blending": "translucent_no_depth"}
        work = Work(image, None, self._options(layer) | {"region": box})
        return _Running(work, partial(self._show_preview, settings))

    def _whole_work(self, layer: Any, axes: str) -> _Running:
        path = self.store.value
        store = Path(f"{str(path).removesuffix('.zarr')}.zarr") if path and path.name else None
        if layers.is_lazy(layer) and not store:
            raise InputError(
                f"{layer.name} may not fit in memory. Choose a .zarr store under Save to."
            )
        image = layers.labelled(layer, axes)
        settings = layers.settings_like(layer, axes, {}) | {"name": f"{layer.name} restored"}
        work = Work(image, store, self._options(layer) | {"overwrite": self.overwrite.value})
        return _Running(work, partial(self._show_whole, layer, settings))

    def _options(self, layer: Any) -> dict[str, Any]:
        options = {
            "strength": self.strength.value,
            "learned": False if self.no_network.value else None,
            "dtype": "float32" if self.as_float.value else None,
        }
        if self.blur.value == PSF_LAYER:
            if (psf := self.psf_layer.value) == layer:
                raise InputError("The PSF must be another layer than the picture.")
            axes = self.axes.value if psf.ndim == layer.ndim > 3 else layers.guess_axes(psf)
            options["psf"] = layers.labelled(psf, axes.strip().lower())
        if self.blur.value == OPTICS:
            options["optics"] = {n: f.value for n, f in self.optics.items() if f.value.strip()}
        return options

    def _follow_work(self) -> None:
        assert self._running
        work, show = self._running.work, self._running.show
        ended = work.outcome.done()
        while not work.messages.empty():
            self._tell(work.messages.get())
        if not ended:
            self._show_progress(work)
            return
        self._running = None
        self._show_idle()
        if work.cancelled.is_set():
            self.status.value = "Cancelled"
        elif isinstance(error := work.outcome.exception(), Exception):
            self._tell(f"Error: {work.worded(explain(error)[1])}")
        else:
            show(work.outcome.result())
        if self._preview_is_due:
            self._preview_is_due = False
            self.preview()

    def _show_progress(self, work: Work) -> None:
        status = work.meter.status()
        if work.cancelled.is_set():
            self.status.value = "Stopping after the tasks that have begun"
        else:
            self.status.value = status.words if status else "Reading the layer"
        share = status.share if status else None
        self.progress.max = 0 if share is None else 100  # Qt shows a range of 0 as busy
        self.progress.value = round(100 * (share or 0))

    def _show_idle(self) -> None:
        self._poll.stop()
        self.progress.max, self.progress.value, self.status.value = 100, 0, ""
        self.restore_button.enabled, self.cancel_button.enabled = True, False

    def _show_preview(self, settings: dict[str, Any], restored: Restored) -> None:
        earlier = self._preview_layer
        if earlier in self.viewer.layers and earlier.name == settings["name"]:
            look = {"contrast_limits": earlier.contrast_limits}  # so that strengths compare
        else:
            look = _look_of(restored, settings)
        self._remove_preview()
        self._preview_layer = Image(restored.levels[0], **settings | look)
        self._add(self._preview_layer, restored)

    def _show_whole(self, source: Any, settings: dict[str, Any], restored: Restored) -> None:
        source.visible = False  # an additive channel would shine through its own result
        self._remove_preview()
        data = restored.levels if len(restored.levels) > 1 else restored.levels[0]
        self._add(Image(data, **settings | _look_of(restored, settings)), restored)

    def _remove_preview(self) -> None:
        if self._preview_layer in self.viewer.layers:
            self.viewer.layers.remove(self._preview_layer)
        self._preview_layer = None

    def _add(self, layer: Any, restored: Restored) -> None:
        selected = list(self.viewer.layers.selection)
        self.viewer.add_layer(layer)
        if selected and isinstance(selected[0], Shapes):  # the user is drawing
            self.viewer.layers.selection.active = selected[0]
        self.psf_picture.value = _thumbnail(restored.psf)
        self.status.value = f"The PSF has {' × '.join(map(str, restored.psf.shape))} pixels"

    def _tell(self, message: str) -> None:
        self.messages.native.insertPlainText(f"{message}\n")  # a layer's name is no markup


def _look_of(restored: Restored, settings: dict[str, Any]) -> dict[str, Any]:
    black, white = settings["contrast_limits"]
    return {"contrast_limits": (black, max(white, restored.brightest or white))}


def _thumbnail(psf: Array) -> Array:
    """In 8 bits, brightened to show its faint parts. A 3-D PSF is seen from above and the side."""
    offsets = np.argwhere(psf > _FAINTEST_SHOWN * psf.max()) - np.array(psf.shape) // 2
    radii = np.abs(offsets).max(0) + 2
    psf = psf[
        *(slice(max(n // 2 - r, 0), n // 2 + r + 1) for n, r in zip(psf.shape, radii, strict=True))
    ]
    views = [psf.max(0), psf.max(1)] if psf.ndim == 3 else [psf]
    height = max(len(view) for view in views)
    margins = ((height - len(view)) // 2 for view in views)
    sheet = np.hstack([np.pad(v, ((m, m), (0, 0))) for v, m in zip(views, margins, strict=True)])
    zoom = max(_THUMBNAIL_SIDE // height, 1)
    light = np.sqrt(sheet.clip(0) / sheet.max()).repeat(zoom, 0).repeat(zoom, 1)
    return np.asarray(255 * light, np.uint8)
