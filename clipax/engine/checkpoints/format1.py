"""Reading checkpoints of format version 1, whose parts are orbax checkpoints of whole tiles."""

import itertools
import json
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from clipax import _files
from clipax.engine.checkpoints.identity import Manifest
from clipax.engine.checkpoints.parts import Index
from clipax.engine.spec.trials import Spec

_KEPT_FACTS = (
    "batch_size",
    "reshuffle",
    "iterate_weights",
    "jax_enable_x64",
    "data",
    "init",
    "metrics",
)
_IMPLIED_FACTS: dict[str, Any] = {
    "unit": "epochs",
    "evaluate": None,
    "test": [],
    "solution": [],
    "optimum": [],
}


class Format1:
    def __init__(self, manifest: Manifest, spec: Spec) -> None:
        self._manifest, self._facts, self._spec = manifest, manifest["identity"]["facts"], spec
        names = self._facts["optimizer names"]
        self._names = [None] if "optimizer" in manifest["identity"]["functions"] else names
        first, _, scheduled = self._facts["batch_size"]
        self._batch = "a schedule" if scheduled else first

    def _labels(self, optimizer: str | None) -> list[str]:
        """Of every grid point. A finished transformation was run at each, and is now one trial."""
        setups = [group.setup for group in self._spec.groups]
        fixed = any(
            x.optimizer.name == optimizer and not callable(x.optimizer.source) for x in setups
        )
        flags = {"True": 1.0, "False": 0.0}
        axes = [
            [(name, f"{name}={float(flags.get(x, x)) + 0.0!r}") for x in values]
            for name, values in self._facts["grid"]
        ]
        points = itertools.product(*axes)
        return ["" if fixed else ", ".join(text for _, text in sorted(point)) for point in points]

    def as_manifest(self) -> Manifest:
        """In today's form. It has no fingerprints, so its functions are compared by probes."""
        stored = {name: x["values"] for name, x in self._manifest["identity"]["functions"].items()}
        of_problem = {k: x for k, x in stored.items() if not k.startswith(("optimizer", "metrics"))}
        entries = []
        for i, name in enumerate(self._names):
            labels = self._labels(name)
            own = {"optimizer": stored["optimizer" if name is None else f"optimizer {name!r}"]}
            own |= {"metrics": stored["metrics"]} if "metrics" in stored and not i else {}
            entries.append(
                {
                    "optimizer": name,
                    "batch_size": self._batch,
                    "trials": dict.fromkeys(labels, self._facts["problem"]),
                    "facts": {key: self._facts[key] for key in _KEPT_FACTS} | _IMPLIED_FACTS,
                    "code": {},
                    "probed": [labels[0], labels[len(labels) // 2], labels[-1]],
                    "probes": of_problem | own,
                }
            )
        seeds, grid = self._facts["seeds"], dict(self._facts["grid"])
        return {"software": None, "seeds": seeds, "grid": grid, "groups": entries}

    def _runs(self, index: dict[str, Any]) -> tuple[np.ndarray, ...]:
        """For each real run of a part: its three indices in the arrays, its seed and its point."""
        layout = self._manifest["layouts"][index["optimizer"]]
        seeds, points = len(self._facts["seeds"]), math.prod(len(x) for _, x in self._facts["grid"])
        row, i, j = np.indices((len(index["tiles"]), layout["seeds"], layout["points"]))
        down, across = np.divmod(np.array(index["tiles"])[row, 0], -(-points // layout["points"]))
        seed, point = down * layout["seeds"] + i, across * layout["points"] + j
        return tuple(x[(seed < seeds) & (point < points)] for x in (row, i, j, seed, point))

    def read_index(self, part: Path) -> Index:
        index, checksum = json.loads((part / "index.json").read_text()), 0
        for path in _array_files(part):
            checksum = zlib.crc32(path.read_bytes(), checksum)
        if checksum != index["crc32"]:
            raise ValueError("an array fails its checksum")
        name = self._names[index["optimizer"]]
        steps = next(
            group.timeline.epoch
            for group in self._spec.groups
            if group.setup.sampling.size == self._facts["batch_size"][0]
        )
        row, _, _, seed, point = self._runs(index)
        _, epoch, step = np.array(index["tiles"])[row].T
        marks, seeds = np.array(index["recorded"], int) * steps, np.array(self._facts["seeds"])
        position = (epoch - 1) * steps + step
        return Index(name, self._batch, self._labels(name), 0, marks, point, seeds[seed], position)

    def read_arrays(self, part: Path) -> dict[str, np.ndarray]:
        import tensorstore  # It is slow to import, and nothing else needs it.

        # A copy in memory spares tensorstore the folder's name and any litter.
        context = tensorstore.Context()
        memory = tensorstore.KvStore.open("memory://", context=context).result()
        (source,) = (x for x in (part / "arrays").iterdir() if x.name.startswith("ocdbt.process_"))
        for path in _array_files(part):
            if path.is_relative_to(source):
                memory[path.relative_to(source).as_posix()] = path.read_bytes()
        base = {"driver": "ocdbt", "base": "memory://"}
        keys = tensorstore.KvStore.open(base, context=context).result().list().result()
        where = self._runs(json.loads((part / "index.json").read_text()))[:3]
        arrays = {}
        for name in {key.decode().partition("/")[0] for key in keys}:
            spec = {"driver": "zarr", "kvstore": {**base, "path": name}}
            arrays[name] = tensorstore.open(spec, context=context).result().read().result()[where]
        return arrays


def _array_files(part: Path) -> list[Path]:
    found = [*(part / "arrays").rglob("manifest.ocdbt"), *(part / "arrays").rglob("d/*")]
    return sorted(path for path in found if not path.name.startswith(_files.LITTER))
