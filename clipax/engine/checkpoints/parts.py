"""One part of a checkpoint on disk: some runs of one group, in an .npz file."""

import errno
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from clipax import _files

DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    IndexError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


class Index(NamedTuple):
    optimizer: str | None
    batch_size: int | str
    trials: list[str]
    end: int  # the step at which the sweep was to end
    marks: np.ndarray  # the steps of the records' columns
    trial: np.ndarray  # for each run: a place in `trials`,
    seed: np.ndarray
    position: np.ndarray


_IN_JSON, _AS_ARRAYS = Index._fields[:4], Index._fields[4:]


def write(path: Path, prefix: str, index: Index, arrays: dict[str, np.ndarray]) -> None:
    """Raises OSError unless the file can then be read back."""
    text = json.dumps({name: getattr(index, name) for name in _IN_JSON})
    more: dict[str, Any] = {name: getattr(index, name) for name in _AS_ARRAYS} | arrays
    with _files.replacing(path, prefix) as scratch, scratch.open("wb") as file:
        np.savez(file, index=np.frombuffer(text.encode(), np.uint8), **more)
    try:
        read_index(path)
    except DAMAGE as error:
        path.unlink(missing_ok=True)
        raise OSError(errno.EIO, f"what was written does not read back ({error!r})") from error


def read_index(path: Path) -> Index:
    """Raises one of `DAMAGE` unless the whole part is sound."""
    with path.open("rb") as file, np.load(file) as stored:
        if (name := stored.zip.testzip()) is not None:
            raise ValueError(f"{name} fails its checksum")
        return Index(**json.loads(stored["index"].tobytes()), **{x: stored[x] for x in _AS_ARRAYS})


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """`state<i>` and `record<i>`, each with a row for each run."""
    with path.open("rb") as file, np.load(file) as stored:
        return {name: stored[name] for name in stored if name.startswith(("state", "record"))}
