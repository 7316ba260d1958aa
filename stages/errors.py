"""The error for faults that a user can mend."""


class InputError(ValueError):
    """A picture, graph or option that cannot be used. The message names the cause."""
