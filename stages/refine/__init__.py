"""Improving PSFs that were found or given, with no sharp picture."""
