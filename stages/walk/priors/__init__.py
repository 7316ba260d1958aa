"""The priors of the walk: each is one local energy, and none knows the solver."""
