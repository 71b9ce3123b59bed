"""Checkpoints: a folder with a manifest, and parts that each hold some tiles.

A part is written under a scratch name, renamed when whole, and never changed. A tile's checkpoint
is the part in which it has come furthest, and a part is deleted only once newer ones hold all its
tiles. docs/formats.md describes the files.
"""

import dataclasses
import json
import os
import shutil
import threading
import time
import uuid
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from clipax import _files
from clipax.engine import parts
from clipax.engine.identity import Identity
from clipax.engine.layout import Layout
from clipax.engine.results import Results
from clipax.engine.tiles import Position, Tile

FORMAT_VERSION = 1
_MANIFEST, _PART = "clipax-checkpoint.json", "part-"
# Saves lie at least this far apart, and 40 times the length of the last, to cost 2.5% at most.
_MIN_SECONDS, _SPACING = 10.0, 40


def check_folder(folder: Any) -> Path:
    """The folder, made if need be, provided that it is empty or a checkpoint."""
    if not isinstance(folder, str | os.PathLike) or not str(folder) or "://" in str(folder):
        raise ValueError(
            f"checkpoint must be a path, got {folder!r}. Pass a local or mounted folder."
        )
    path = Path(folder).expanduser().resolve()
    if path.is_dir():
        names = sorted(entry.name for entry in path.iterdir())
        ours = (_files.SCRATCH, *((_MANIFEST, _PART) if _MANIFEST in names else ()))
        if other := [
            n for n in names if not n.startswith(ours) and n not in _files.LEFT_BY_FILE_BROWSERS
        ]:
            raise ValueError(
                f"checkpoint is {str(folder)!r}, which holds other files, such as {other[0]!r}. "
                "Nothing was changed. Pass a new or empty folder."
            )
    _files.writable_folder("checkpoint", path)
    return path


class Checkpoint:
    """Workers `offer` and `restore` tiles; the calling thread saves them."""

    def __init__(self, folder: Path, identity: Identity, results: Results, room: int) -> None:
        self._folder, self._identity, self._results, self._room = folder, identity, results, room
        self._scratch = f"{_files.SCRATCH}host{jax.process_index()}-"
        self._parts: dict[str, dict[str, Any]] = {}
        self._latest: dict[tuple[int, int], tuple[Position, str, int]] = {}
        self._offered: dict[Tile, tuple[Position, list[jax.Array], int]] = {}
        self._offered_lock, self._read_lock = threading.Lock(), threading.Lock()
        self._last_read: tuple[str, Any] = ("", None)
        self._due = time.monotonic() + _MIN_SECONDS
        self.layouts: list[Layout] | None = None
        if (folder / _MANIFEST).exists():
            self._open()

    def _refuse(self, reason: str, remedy: str = "Pass another folder.") -> ValueError:
        return ValueError(
            f"checkpoint {str(self._folder)!r} {reason}. Nothing was changed. {remedy}"
        )

    def _open(self) -> None:
        try:
            manifest = json.loads((self._folder / _MANIFEST).read_text())
            version = int(manifest["format_version"])
            if version <= FORMAT_VERSION:
                self.layouts = [Layout(**layout) for layout in manifest["layouts"]]
                identity = manifest["identity"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._refuse(f"is damaged ({error!r})") from error
        if version > FORMAT_VERSION:
            raise self._refuse(f"has the newer format version {version}", "Upgrade clipax.")
        if difference := self._identity.difference(identity):
            raise self._refuse(f"belongs to another sweep: {difference}")

        for path in sorted(self._folder.glob(f"{_PART}*")):
            if (index := parts.read_index(path)) is None:
                raise self._refuse(
                    f"has a damaged part, {path.name}", "Delete that part to run its tiles again."
                )
            self._note(path.name, index)
        epochs, recorded = self._results.axes.epochs, self._results.recorded
        for position, name in {entry[:2] for entry in self._latest.values()}:
            if position > Position(epochs + 1, 0):
                reached = position.epoch - (position.step == 0)
                raise self._refuse(
                    f"has run past epochs={epochs}", f"Ask for at least {reached}, or pass another."
                )
            lost = np.setdiff1d(recorded[recorded < position.epoch], self._parts[name]["recorded"])
            if lost.size:
                raise self._refuse(
                    f"did not record epoch {lost[0]}", "Pass the record= that it was made with."
                )

    def _note(self, name: str, index: dict[str, Any]) -> None:
        self._parts[name] = index
        for row, (tile, *numbers) in enumerate(index["tiles"]):
            key, position = (index["optimizer"], tile), Position(*numbers)
            if key not in self._latest or position >= self._latest[key][0]:
                self._latest[key] = position, name, row

    def begin(self, layouts: list[Layout]) -> None:
        """Claims a new folder, or clears what this host left unfinished in an old one."""
        for path in self._folder.glob(f"{self._scratch}*"):
            shutil.rmtree(path, ignore_errors=True)
        if self.layouts is None:
            manifest = {
                "format_version": FORMAT_VERSION,
                "layouts": [dataclasses.asdict(layout) for layout in layouts],
                "identity": self._identity.describe(),
            }
            with _files.replacing(self._folder / _MANIFEST) as scratch:
                scratch.write_text(json.dumps(manifest))
        self._due = time.monotonic() + _MIN_SECONDS

    def position(self, tile: Tile) -> Position:
        return self._latest[tile.key][0] if tile.key in self._latest else Position()

    def restore(self, tile: Tile, like: list[jax.Array]) -> list[np.ndarray]:
        """Puts a tile's records into the results, and returns its state."""
        position, name, row = self._latest[tile.key]
        with self._read_lock:
            if self._last_read[0] != name:
                self._last_read = name, parts.read_arrays(self._folder / name)
            arrays = self._last_read[1]
        recorded = self._results.recorded[self._results.recorded < position.epoch]
        columns = np.searchsorted(self._parts[name]["recorded"], recorded)
        for i, key in enumerate(sorted(self._results.records)):
            if recorded.size:
                part = tile.crop(arrays[f"record{i}"][row])[..., columns]
                tile.view(self._results.records[key])[..., : recorded.size] = part
        empty = [np.zeros(x.shape[1:], x.dtype) if not x.size else None for x in like]
        state = [arrays[f"state{i}"][row] if x is None else x for i, x in enumerate(empty)]
        if [(x.shape, x.dtype) for x in state] != [(x.shape[1:], x.dtype) for x in like]:
            raise self._refuse("belongs to another sweep: its optimizer has another state")
        return state

    def offer(self, tiles: list[Tile], position: Position, state: list[jax.Array]) -> None:
        """Notes the newest state of a group of tiles, whose records are in the results."""
        with self._offered_lock:
            self._offered |= {tile: (position, state, row) for row, tile in enumerate(tiles)}

    def _full(self) -> bool:
        """Whether finished tiles that await a save hold more memory than they may."""
        with self._offered_lock:
            if not self._offered:
                return False
            _, state, _ = next(iter(self._offered.values()))
            size = sum(x.nbytes // len(x) for x in state) * len(self._offered)
            end = Position(self._results.axes.epochs + 1, 0)
            return size > self._room and any(x[0] == end for x in self._offered.values())

    def wait_for_room(self, stop: threading.Event) -> None:
        while self._full() and not stop.wait(0.05):
            pass

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due or self._full():
            self._save()

    def save_or_warn(self) -> None:
        """A last save, whose failure must not cost a finished result or hide an interrupt."""
        try:
            self._save()
        except OSError as error:
            warnings.warn(str(error), RuntimeWarning, stacklevel=4)

    def _save(self) -> None:
        began = time.monotonic()
        with self._offered_lock:
            offered = dict(self._offered)
        for optimizer in sorted({tile.optimizer for tile in offered}):
            self._write(optimizer, {t: x for t, x in offered.items() if t.optimizer == optimizer})
        with self._offered_lock:
            self._offered = {t: x for t, x in self._offered.items() if offered.get(t) is not x}
        needed = {name for _, name, _ in self._latest.values()}
        for name in set(self._parts) - needed:
            # Renamed first, so that a part is whole for as long as it has a part's name.
            doomed = self._folder / f"{self._scratch}{name}"
            del self._parts[name]
            try:
                (self._folder / name).rename(doomed)
            except FileNotFoundError:  # Another host came first.
                continue
            shutil.rmtree(doomed, ignore_errors=True)
        now = time.monotonic()
        self._due = now + max(_MIN_SECONDS, _SPACING * (now - began))

    def _write(self, optimizer: int, offered: dict[Tile, Any]) -> None:
        positions, states, rows = zip(*offered.values(), strict=True)
        recorded = self._results.recorded[self._results.recorded < max(positions).epoch]
        arrays = {
            f"state{i}": np.stack([np.asarray(x)[row] for x, row in zip(leaves, rows, strict=True)])
            for i, leaves in enumerate(zip(*states, strict=True))
        }
        for i, (_, record) in enumerate(sorted(self._results.records.items())):
            padded = np.zeros((len(offered), *states[0][-1].shape[1:], recorded.size), record.dtype)
            for tile, own in zip(offered, padded, strict=True):
                tile.crop(own)[...] = tile.view(record)[..., : recorded.size]
            arrays[f"record{i}"] = padded
        index = {
            "optimizer": optimizer,
            "tiles": [[t.index, *p] for t, p in zip(offered, positions, strict=True)],
            "recorded": recorded.tolist(),
        }
        name = _PART + uuid.uuid4().hex
        scratch = self._folder / f"{self._scratch}{name}"
        try:
            parts.write(scratch, arrays, index)
            scratch.rename(self._folder / name)
        except (OSError, ValueError) as error:  # tensorstore reports a full disk as a ValueError.
            shutil.rmtree(scratch, ignore_errors=True)
            raise OSError(
                f"checkpoint {str(self._folder)!r} could not be written. What it held is intact: "
                f"make room and repeat the call to go on from there. The cause: {error}"
            ) from error
        self._note(name, index)
