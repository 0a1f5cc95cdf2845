"""The one error that means "the input is wrong", as opposed to a fault in the program."""


class InputError(ValueError):
    """Bad input. The message names the cause and the way out, and is shown to the user as it is."""
