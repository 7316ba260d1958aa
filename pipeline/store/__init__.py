"""The Zarr store: a result that xarray and OME-Zarr readers open, and that a run can resume."""

from .store import FORMAT, Store, open_finished

__all__ = ["FORMAT", "Store", "open_finished"]
