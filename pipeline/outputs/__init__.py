"""The store, the files and the arrays that a run gives."""
