"""The errors and warnings that users see."""


class InputError(ValueError):
    """Raised when a file, tree, alignment, model or option cannot be used.

    It is a ``ValueError``. The message gives the cause and, for a file, the place.
    """


class InputWarning(UserWarning):
    """Warns that the input was used, but may not be what was meant."""


class AccuracyWarning(UserWarning):
    """Warns that a number is less accurate than asked for, or that a run did not converge.

    To stop at any such number, turn this warning into an error with a filter of ``warnings``.
    """
