"""Writing a file so that it is whole or absent."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

SCRATCH = ".clipax-unfinished-"
# How the names begin that file systems, file browsers and archivers leave in any folder.
LITTER = (
    *("lost+found", ".snapshot", ".zfs", ".nfs", ".fuse_hidden", ".Trash", ".ipynb_checkpoints"),
    *("._", ".DS_Store", "__MACOSX", ".fseventsd", ".Spotlight-V100", ".TemporaryItems"),
    *("Thumbs.db", "desktop.ini", "System Volume Information", "$RECYCLE.BIN"),
)


@contextlib.contextmanager
def replacing(path: Path, prefix: str = SCRATCH) -> Iterator[Path]:
    """Yields a scratch path, whose file takes the place of `path` if the block succeeds."""
    path = path.resolve()  # Write through a link rather than over it.
    scratch = path.with_name(prefix + uuid.uuid4().hex)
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
    """Makes the folder if need be, and raises unless a file can be written, renamed and read."""
    probe = folder / (SCRATCH + uuid.uuid4().hex)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with replacing(probe) as scratch:
                scratch.write_bytes(b"probe")
            if probe.read_bytes() != b"probe":
                raise OSError(errno.EIO, "a file does not read back as it was written")
        finally:
            probe.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(
            f"{name} is {str(folder)!r}, where nothing can be written ({error.strerror or error}). "
            "Pass a folder in which you can write and rename files."
        ) from error
