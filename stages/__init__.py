"""The mathematics: typed functions on labelled arrays, with no Dask and no files."""
