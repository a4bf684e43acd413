"""What `archiver` and `shots` share."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from iocsuite.userio.errors import UserError


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    from archiver.errors import ArchiverError

    try:
        yield
    except ArchiverError as error:
        raise UserError(str(error)) from None


def write_out(pieces: Iterable[bytes], output: Path | None) -> None:
    """To standard output by default. A failure leaves an earlier file as it was."""
    if output is None or (output.exists() and not output.is_file()):
        with output.open("wb") if output else contextlib.nullcontext(sys.stdout.buffer) as stream:
            stream.writelines(pieces)
            stream.flush()
        return
    partial = output.with_name(output.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.writelines(pieces)
        partial.replace(output)
    except OSError as error:
        raise UserError(f"{output}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
