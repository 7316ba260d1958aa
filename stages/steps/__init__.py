"""The u-steps and the h-step of the default search."""
