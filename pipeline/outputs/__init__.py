"""What a run produces: a Zarr store, single files, or labelled arrays."""
