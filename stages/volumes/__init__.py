"""Restoring stacks in 3-D: the solver, what it needs around a tile, and measured PSFs."""
