"""The exceptions of the process database."""


class DatabaseError(ValueError):
    """A record, field or link was declared in a way that cannot work."""


class ConversionError(ValueError):
    """A value has no form in the type that was asked for."""


class PutError(Exception):
    """A put did not take effect."""


class Refused(Exception):
    """Raised by a `write` function to turn a value down.

    The put fails and the record returns to its last accepted value, without an alarm.
    """


class DeviceError(Exception):
    """Raised by a `read` or `write` function when the hardware failed in an expected way.

    The record goes INVALID with the given alarm status, and no traceback is logged.
    """

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def reason_of(error: Exception) -> str:
    """Never empty, though some exceptions, such as TimeoutError(), have no text."""
    return str(error) or type(error).__name__
