"""Operators, transforms and models of PSFs, on plain arrays. They know no sensor and no prior."""
