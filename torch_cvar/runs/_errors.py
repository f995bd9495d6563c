"""The errors that the command line prints as one line."""


class RunError(Exception):
    """A run folder cannot be made, read or continued."""


class OptionError(ValueError):
    """An option has a value that cannot work."""


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]
