"""One part of a checkpoint on disk: an orbax checkpoint of named arrays, and an index."""

import functools
import json
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from clipax import _files


@functools.cache
def _checkpointer() -> Any:
    # These are slow to import, and most sweeps do without them.
    import orbax.checkpoint as ocp
    import tensorstore

    class OnEveryHost(ocp.type_handlers.NumpyHandler):
        """Writes what orbax's own handler does, which silently writes nothing except on host 0."""

        async def serialize(self, values: Any, infos: Any, args: Any = None) -> list[Any]:
            for value, info in zip(values, infos, strict=True):
                spec = ocp.type_handlers.get_json_tspec_write(
                    info, True, value.shape, _chunks(value), value.dtype, process_index=host
                )
                store = await tensorstore.open(
                    spec, create=True, dtype=value.dtype, context=info.ts_context
                )
                await store.write(value)
            return []

    # Each host writes its own parts at its own pace, so orbax must not wait for the others.
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=host, active_processes={host}, barrier_sync_key_prefix=f"clipax{host}"
    )
    handler = ocp.PyTreeCheckpointHandler(
        multiprocessing_options=alone,
        type_handler_registry=ocp.type_handlers.create_type_handler_registry(
            (np.ndarray, OnEveryHost()), (jax.Array, ocp.type_handlers.ArrayHandler())
        ),
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _chunks(array: np.ndarray) -> tuple[int, ...]:
    """The whole array, or one tile at a time if it is large."""
    return (1, *array.shape[1:]) if array.nbytes > 2**26 else array.shape


def _checksum(part: Path) -> int:
    """Of the files that hold arrays, not of orbax's notes on the save."""
    checksum, arrays = 0, part / "arrays"
    for path in sorted([*arrays.rglob("manifest.ocdbt"), *arrays.rglob("d/*")]):
        if path.name not in _files.LEFT_BY_FILE_BROWSERS:
            checksum = zlib.crc32(path.read_bytes(), checksum)
    return checksum


def write(part: Path, arrays: dict[str, np.ndarray], index: dict[str, Any]) -> None:
    """Arrays with no entries are left out, since orbax refuses them."""
    part.mkdir()
    _checkpointer().save(part / "arrays", {name: x for name, x in arrays.items() if x.size})
    with _files.replacing(part / "index.json") as scratch:
        scratch.write_text(json.dumps({**index, "crc32": _checksum(part)}))


def read_index(part: Path) -> dict[str, Any] | None:
    """The index, or None if it or an array is damaged."""
    try:
        index = json.loads((part / "index.json").read_text())
        return index if index["crc32"] == _checksum(part) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def read_arrays(part: Path) -> dict[str, np.ndarray]:
    return _checkpointer().restore(part / "arrays")
