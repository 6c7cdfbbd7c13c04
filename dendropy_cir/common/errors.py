"""The errors and warnings that users see."""


class InputError(ValueError):
    """A file, tree, alignment, model or option cannot be used; the message says why."""


class InputWarning(UserWarning):
    """The input was usable, but may not be what was meant."""


class AccuracyWarning(UserWarning):
    """A result is less accurate or less final than was asked for."""
