"""The two errors that the host tools show to a user. Here, because every package imports this one."""


class SafepulseError(Exception):
    """A failure with a message for the user: the cause and the mend. The command line exits with 1."""


class InputError(SafepulseError):
    """A file or an argument is wrong. The command line exits with 2."""
