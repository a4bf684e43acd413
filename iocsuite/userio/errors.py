"""The failure that the command line reports without a traceback."""


class UserError(Exception):
    """Something that the user can put right. The message is all that they see."""


def cause_of(error: OSError) -> str:
    """The system's reason in plain words."""
    if isinstance(error, FileExistsError):  # which is what making a folder says
        return "it is a file, not a folder"
    return error.strerror or str(error)


def describe(error: OSError) -> str:
    return f"{error.filename}: {cause_of(error)}" if error.filename else str(error)
