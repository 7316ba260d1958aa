"""Scores of how well given kernels explain a patch, and the judge that weighs them."""
