"""Errors whose message is meant for the user: it names the cause and the remedy."""


class QsrError(Exception):
    """Base of every error that the command line shows without a traceback."""


class InputError(QsrError, ValueError):
    """A file, setting or argument cannot be used."""


class DeviceError(QsrError):
    """A device is missing, refuses a request or has stopped."""


class CalibrationError(QsrError):
    """A calibration step failed, or the stored calibration does not match the bench."""


class QsrWarning(UserWarning):
    """Work goes on, but the user should know."""
