"""Several hosts: agreeing on the sweep, waiting for one another, and sharing what they made."""

import contextlib
import dataclasses
import json
import threading
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from clipax.engine.backends.tile import Layout
from clipax.engine.spec.trials import Spec
from clipax.engine.step import fingerprint, pieces
from clipax.engine.step.fingerprint import Fingerprint

# No host waits in a collective for much longer than this, however far behind another is.
_BEAT_SECONDS = 10.0
_WORKING, _DONE, _FAILED = range(3)


def gather(array: np.ndarray) -> np.ndarray:
    """Every host's array, stacked. It travels as bytes, so no dtype is narrowed on the way."""
    if jax.process_count() == 1:
        return array[None]
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    parts = [raw[start : start + 2**28] for start in range(0, max(raw.size, 1), 2**28)]
    stacked = np.concatenate([multihost_utils.process_allgather(p) for p in parts], axis=1)
    return stacked.view(array.dtype).reshape(jax.process_count(), *array.shape)


@contextlib.contextmanager
def together() -> Iterator[Callable[[], None]]:
    """Leaves the block on every host at once, and fails on all if it fails on one.

    It yields a function that raises if another host has failed. The block must use no collective.
    """
    status, left, failures = [_WORKING], threading.Event(), list[Exception]()

    def check() -> None:
        if failures:
            raise failures[0]

    def beat() -> None:
        try:
            while True:
                left.wait(_BEAT_SECONDS)
                seen = gather(np.array(status[0], np.uint8))
                if (failed := np.flatnonzero(seen == _FAILED)).size:
                    raise RuntimeError(
                        f"The sweep failed on host {failed[0]}. Its log has the reason."
                    )
                if (seen == _DONE).all():
                    return
        except Exception as error:
            failures.append(error)

    if jax.process_count() == 1:
        yield check
        return
    (thread := threading.Thread(target=beat, name="clipax-hosts", daemon=True)).start()
    outcome = _FAILED
    try:
        yield check
        outcome = _DONE
    finally:
        status[0] = outcome
        left.set()
        thread.join()
    check()


def _gather_text(text: str) -> list[str]:
    raw = np.frombuffer(text.encode(), np.uint8)
    sizes = gather(np.array(raw.size))
    rows = gather(np.pad(raw, (0, sizes.max() - raw.size)))
    return [row[:size].tobytes().decode() for row, size in zip(rows, sizes, strict=True)]


def check_same(spec: Spec, prints: list[Fingerprint]) -> None:
    if jax.process_count() == 1:
        return
    parts: dict[str, list[object]] = {
        "seeds": [np.asarray(spec.seeds).tolist()],
        "length or record": [spec.length.total, spec.length.recorded.tolist()],
        "grid": [{name: x.tolist() for name, x in spec.dims.items()}, spec.homes.tolist()],
        "keep_params": [spec.keep_params],
        "problem": [[x.settings() for x in group.problems] for group in spec.groups],
    }
    parts["grid"] += map(fingerprint.trial_labels, spec.groups)
    for each in prints:
        for name, value in (*each.facts.items(), *each.code.items(), *each.values.items()):
            parts.setdefault(name, []).append(value)
    ours = {name: pieces.digest(str(values)) for name, values in parts.items()}
    first, *others = map(json.loads, _gather_text(json.dumps(ours)))
    for host, theirs in enumerate(others, 1):
        if names := [name for name in first | theirs if first.get(name) != theirs.get(name)]:
            raise ValueError(
                f"The hosts were given different sweeps: host {host} has another {names[0]} than "
                "host 0. Pass the same arguments and all the data on each, with the same versions "
                "of JAX: sweep shares out the runs itself."
            )


def agree(layouts: list[Layout], stored: bool) -> list[Layout]:
    """The layouts of the first host that has a checkpoint, or else of the first host."""
    rows = gather(np.array([[stored, *dataclasses.astuple(x)] for x in layouts]))
    chosen = rows[np.argmax(rows[:, 0, 0])].tolist()
    return [Layout(*row[1:3], *map(bool, row[3:])) for row in chosen]


def share(arrays: list[np.ndarray], owners: np.ndarray) -> None:
    """Gives every host every row of the arrays. `owners` has the host that made each, or -1."""
    if jax.process_count() == 1:
        return
    mine = owners == jax.process_index()
    counts = np.bincount(owners[owners >= 0], minlength=jax.process_count())
    for array in arrays:
        padded = np.zeros((counts.max(), *array.shape[1:]), array.dtype)
        padded[: mine.sum()] = array[mine]
        for host, part in enumerate(gather(padded)):
            array[owners == host] = part[: counts[host]]
