"""Linear operators and transforms, on plain arrays. They know no sensor and no prior."""
