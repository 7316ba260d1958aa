"""Graph files: reading, checking, tiling, and compiling them to Dask tasks."""
