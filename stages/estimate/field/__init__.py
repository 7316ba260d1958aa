"""Estimating blur that changes across the picture."""
