"""Given PSFs."""
