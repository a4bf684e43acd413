"""Failures that are reported to the user as one line."""


class ArchiverError(Exception):
    """Something the user can put right. The message names the cause."""


class BadRequest(ArchiverError):
    """A request or an argument that makes no sense."""


class NotFound(ArchiverError):
    """A PV, or something else that a request names, does not exist."""


class StoreError(ArchiverError):
    """The store cannot be opened, read or written, perhaps only for now."""
