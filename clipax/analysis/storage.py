"""Results as netCDF files. docs/formats.md describes the format."""

import io
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr

from clipax import _files, _machine

FORMAT_VERSION = 1
_VERSION = "clipax_format_version"


def _escape(name: str) -> str:
    """HDF5 reads a slash as a group, and a parameter's path may hold one."""
    return re.sub(r"[%/\x00-\x1f]|^\.$", lambda match: f"%{ord(match[0]):02X}", name)


def _renamed(dataset: xr.Dataset, function: Any) -> xr.Dataset:
    names = {name: function(name) for name in (*dataset.variables, *dataset.dims)}
    return dataset.rename({old: new for old, new in names.items() if old != new})


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Writes a result as netCDF. A file already at `path` is replaced only once the new is whole.

    Args:
        result: A sweep's result, or a dataset made from one.
        path: The file, by convention ending in `.nc`. Missing folders are made.

    Raises:
        MemoryError: If there is no room for the file in memory, where it is first put together.
        OSError: If the file cannot be written.

    Examples:
        >>> import tempfile
        >>> result = xr.Dataset({"loss": ("epoch", [1.0, np.inf])})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     clipax.save(result, f"{folder}/run.nc")
        ...     clipax.load(f"{folder}/run.nc").identical(result)
        True
    """
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"result must be a Dataset, got a {type(result).__name__}. Call save(result, path), "
            "with .to_dataset() for a single array."
        )
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"path is the folder {str(path)!r}. Name a file, such as run.nc.")
    _files.writable_folder("The folder of path", path.parent)
    if result.nbytes > (free := _machine.free_memory()):
        raise MemoryError(
            f"result takes {_machine.human_bytes(result.nbytes)}, and saving needs as much again, "
            f"but {_machine.human_bytes(free)} is free. Save it in pieces, as in .isel(seed=[0, 1])."
        )
    stored = _renamed(result.drop_encoding(), _escape).assign_attrs({_VERSION: FORMAT_VERSION})
    # Checksums let `load` notice a damaged number, not only a damaged structure.
    numeric = [n for n, x in stored.items() if x.ndim and x.size and x.dtype.kind in "biuf"]
    encoding = {name: {"fletcher32": True} for name in numeric}
    # A write that fails under HDF5, as on a full disk, can crash Python and so lose the result.
    stored.to_netcdf(image := io.BytesIO(), engine="h5netcdf", encoding=encoding)
    with _files.replacing(path) as scratch:
        scratch.write_bytes(image.getvalue())


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Reads what `clipax.save` wrote, wholly into memory.

    Args:
        path: The file.

    Returns:
        The dataset as it was saved.

    Raises:
        ValueError: If the file is damaged, is not a clipax result, or has a newer format.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"path {str(path)!r} is not a file. Pass one that save wrote.")
    with path.open("rb") as file:
        if file.read(8) != b"\x89HDF\r\n\x1a\n":
            raise ValueError(
                f"{path} is not a clipax result: it is not a netCDF-4 file. Pass one that "
                "clipax.save wrote."
            )
    try:
        options: dict[str, Any] = {"decode_timedelta": False, "phony_dims": "sort"}
        with xr.open_dataset(path, engine="h5netcdf", **options) as stored:
            version = stored.attrs.pop(_VERSION, None)
            known = isinstance(version, int | np.integer)
            if known and version <= FORMAT_VERSION:
                return _renamed(stored.load(), unquote).drop_encoding()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy it again, or run the sweep again."
        ) from error
    if not known:
        raise ValueError(
            f"{path} is not a clipax result: it has no {_VERSION}. Open it with xarray."
        )
    raise ValueError(
        f"{path} has the newer format version {version}, and this release reads up to "
        f"{FORMAT_VERSION}. Upgrade clipax."
    )
