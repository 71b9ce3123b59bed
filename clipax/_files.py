"""Writing a file so that it is whole or absent."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

SCRATCH = ".clipax-unfinished-"
LEFT_BY_FILE_BROWSERS = (".DS_Store", "Thumbs.db", "desktop.ini", ".ipynb_checkpoints")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path, whose file takes the place of `path` if the block succeeds."""
    path = path.resolve()  # Write through a link rather than over it.
    scratch = path.with_name(SCRATCH + uuid.uuid4().hex)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        remedy = "Nothing was changed. Make room, or write elsewhere"
        raise OSError(error.errno, f"{error.strerror}. {remedy}", str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def writable_folder(name: str, folder: Path) -> None:
    """Makes the folder if need be, and raises unless a file can be written in it."""
    probe = folder / (SCRATCH + uuid.uuid4().hex)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            probe.write_bytes(b"probe")
        finally:
            probe.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(
            f"{name} is {str(folder)!r}, where nothing can be written ({error.strerror}). "
            "Pass a folder that you can write to."
        ) from error
