"""The Zarr store: a result that xarray and OME-Zarr readers open, and that a run can resume."""

from .store import Store, open_finished

__all__ = ["Store", "open_finished"]
