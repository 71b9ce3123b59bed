"""A checkpoint's folder: a manifest, and parts that each hold some runs.

A part is written under a scratch name, renamed when whole, read back, and never changed. A run's
checkpoint is the part in which it has come furthest, and a part is deleted only once newer ones
hold all its runs. Only files are renamed, and names are never read as patterns.
"""

import contextlib
import json
import os
import shutil
import threading
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np

from clipax import _files
from clipax.engine.checkpoints import parts
from clipax.engine.checkpoints.format1 import Format1
from clipax.engine.checkpoints.identity import Identity, Manifest
from clipax.engine.checkpoints.parts import Index

FORMAT_VERSION = 2
_MANIFEST, _PART = "clipax-checkpoint.json", "part-"


def check_path(folder: Any) -> Path:
    """The folder's path, provided that it is absent, empty or a checkpoint."""
    if not isinstance(folder, str | os.PathLike) or not str(folder) or "://" in str(folder):
        raise ValueError(
            f"checkpoint must be a path, got {folder!r}. Pass a local or mounted folder."
        )
    path = Path(folder).expanduser().resolve()
    names = sorted(os.listdir(path)) if path.is_dir() else []
    ours = (_files.SCRATCH, *_files.LITTER, *((_MANIFEST, _PART) if _MANIFEST in names else ()))
    if other := [name for name in names if not name.startswith(ours)]:
        raise ValueError(
            f"checkpoint is {str(folder)!r}, which holds other files, such as {other[0]!r}. "
            "Nothing was changed. Pass a new or empty folder."
        )
    return path


class Folder:
    """Opening it raises unless what it holds is sound, and belongs to the sweep."""

    def __init__(self, path: Path, identity: Identity) -> None:
        self.path, self._identity = path, identity
        self._scratch = f"{_files.SCRATCH}host{jax.process_index()}-"
        self._manifest: Manifest = {}
        self._format1: Format1 | None = None
        self._last_read: tuple[str, dict[str, np.ndarray]] = ("", {})
        self._lock = threading.Lock()
        if (path / _MANIFEST).exists():
            self._open()

    def refuse(self, reason: str, remedy: str = "Pass another folder.") -> ValueError:
        return ValueError(f"checkpoint {str(self.path)!r} {reason}. Nothing was changed. {remedy}")

    def _open(self) -> None:
        try:
            stored = self._manifest = json.loads((self.path / _MANIFEST).read_text())
            version = int(stored["format_version"])
            if version == 1:
                self._manifest = {"format_1": stored}
            if version <= FORMAT_VERSION:
                if "format_1" in self._manifest:
                    self._format1 = Format1(self._manifest["format_1"], self._identity.spec)
                    stored = self._format1.as_manifest() if version == 1 else stored
                difference = self._identity.difference(stored)
        except (OSError, json.JSONDecodeError, UnicodeError, LookupError, TypeError) as error:
            raise self.refuse(f"is damaged ({error!r})") from error
        if version > FORMAT_VERSION:
            raise self.refuse(f"has the newer format version {version}", "Upgrade clipax.")
        if difference:
            raise self.refuse(f"belongs to another sweep: {difference}")

    def _reader(self, name: str) -> Any:
        return parts if name.endswith(".npz") or not self._format1 else self._format1

    def indices(self) -> dict[str, Index | None]:
        """Of every part, or None for what is left of one that was being deleted."""
        found: dict[str, Index | None] = {}
        for name in sorted(os.listdir(self.path)) if self._manifest else ():
            if not name.startswith(_PART):
                continue
            path = self.path / name
            gone = path.is_dir() and not (path / "index.json").exists()
            try:
                found[name] = None if gone else self._reader(name).read_index(path)
            except parts.DAMAGE as error:
                raise self.damaged(name) from error
        return found

    def damaged(self, name: str) -> ValueError:
        return self.refuse(
            f"has a damaged part, {name}", "Delete that part to make its runs again."
        )

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        with self._lock:
            if self._last_read[0] != name:
                self._last_read = name, self._reader(name).read_arrays(self.path / name)
            return self._last_read[1]

    def claim(self, description: Manifest) -> None:
        """Writes the manifest if it has changed, and clears what this host left unfinished."""
        for name in os.listdir(self.path):
            if name.startswith(self._scratch):
                self.delete(name)
        manifest = {"format_version": FORMAT_VERSION, **description}
        manifest |= {"format_1": self._manifest["format_1"]} if self._format1 else {}
        if manifest != self._manifest:
            with _files.replacing(self.path / _MANIFEST, self._scratch) as scratch:
                scratch.write_text(json.dumps(manifest))

    def add(self, index: Index, arrays: dict[str, np.ndarray]) -> str:
        name = f"{_PART}{uuid.uuid4().hex}.npz"
        try:
            parts.write(self.path / name, self._scratch, index, arrays)
        except OSError as error:
            raise OSError(
                f"checkpoint {str(self.path)!r} could not be written. What it held is intact: "
                f"make room and repeat the call to go on from there. The cause: {error}"
            ) from error
        return name

    def delete(self, name: str) -> None:
        path = self.path / name
        with contextlib.suppress(OSError):  # Another host may have come first.
            (path / "index.json" if path.is_dir() else path).unlink()
        shutil.rmtree(path, ignore_errors=True)
