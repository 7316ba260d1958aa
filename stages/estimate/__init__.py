"""Estimating the blur."""
