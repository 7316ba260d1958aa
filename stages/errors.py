"""The errors that reach users."""


class InputError(ValueError):
    """A picture, graph or option that cannot be used. The message names the cause."""


class RunError(RuntimeError):
    """A run failed on the way, through no fault in what it was given."""
