"""The error for anything a user can mend."""


class InputError(ValueError):
    """A file, array or option is unusable. The message names it and gives the cause."""
