"""Frames, masks and PSFs, from users' files and arrays."""
