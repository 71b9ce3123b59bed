"""Telling whether a checkpoint belongs to this sweep, or to a smaller one that it extends."""

import contextlib
import dataclasses
import functools
from importlib import metadata
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from clipax.engine.backends.tile import Layout
from clipax.engine.spec.setup import Setup
from clipax.engine.spec.trials import Group, Spec
from clipax.engine.step import fingerprint, pieces, probes
from clipax.engine.step.fingerprint import Fingerprint
from clipax.engine.step.tracing import Traced

Manifest: TypeAlias = dict[str, Any]
Entry: TypeAlias = dict[str, Any]  # a manifest's description of one group


@functools.cache
def _releases() -> str:
    versions = []
    for name in ("jax", "jaxlib", "optax", "flax", "equinox"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(name + metadata.version(name))
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return pieces.digest(*versions, *(path.read_bytes() for path in sources))


def _software() -> str:
    """What decides the jaxpr that given code makes."""
    return f"{_releases()} {getattr(jax.config, 'jax_use_simplified_jaxpr_constants', True)}"


def _brief(value: Any) -> str:
    text = str(value).replace("'", "")
    return text if len(text) <= 400 else f"{text[:250]} ... {text[-140:]}"


def _differs(name: str, old: Any, new: Any) -> str:
    if name in ("data", "init", "test", "solution", "optimum"):
        return f"its {name} has other values"
    return f"its {name} is {_brief(old)}, not {_brief(new)}"


class Identity:
    def __init__(
        self, spec: Spec, steps: list[Traced], prints: list[Fingerprint], platform: str
    ) -> None:
        self.spec, self._platform = spec, platform
        self._steps = dict(zip(spec.groups, steps, strict=True))
        self._prints = dict(zip(spec.groups, prints, strict=True))
        self.labels = {group: fingerprint.trial_labels(group) for group in spec.groups}
        # Where each trial is, by its optimizer's name, its batch size and its label.
        self.places = {
            (group.setup.optimizer.name, fingerprint.batch_label(group), label): (group, trial)
            for group, labels in self.labels.items()
            for trial, label in enumerate(labels)
        }
        self._matches: dict[Group, Entry] = {}
        self._of_problem: dict[tuple[int, int], probes.Probes] = {}

    def _grid(self) -> dict[str, list[str]]:
        grid = self.spec.grid
        named = {k: x.ravel() for k, (_, x) in grid.trial_coordinates().items()} or grid.dims
        return {name: list(map(str, x.tolist())) for name, x in named.items()}

    def _probe(self, group: Group, trials: list[int]) -> probes.Probes:
        problem = group.problems[group.variants[trials[0]]]
        setup: Setup = dataclasses.replace(group.setup, problem=problem)
        if (key := (id(problem), id(setup.sampling))) not in self._of_problem:
            self._of_problem[key] = probes.of_problem(setup)
        points = {name: x[trials] for name, x in group.points.items()}
        return self._of_problem[key] | probes.of_optimizer(setup, points)

    def _same_code(self, group: Group, entry: Entry) -> bool:
        """Whether the digests settle it. What a callback does is no part of them."""
        calls_back = any(
            "callback" in x
            for x in self._steps[group].primitives(
                "differentiate", "update", "measure", "metrics", "draw"
            )
        )
        return entry["code"] == self._prints[group].code and not calls_back

    def _compare(self, group: Group, entry: Entry, software: str) -> str | None:
        ours = self._prints[group]
        for name, old in entry["facts"].items():
            if old != ours.facts[name]:
                return _differs(name, old, ours.facts[name])
        comparable = software == _software() and entry["dtypes"] == self._dtypes(group)
        for name, code in ours.code.items():
            same = entry["code"].get(name) == code
            if same and entry["values"][name] != ours.values[name]:
                return f"its {name} is another function: it reads an array with other values"
            if comparable and not same:
                return f"its {name} is another function"
        if self._same_code(group, entry):
            return None
        places = [self.places[entry["optimizer"], entry["batch_size"], x] for x in entry["probed"]]
        if any(each is not group for each, _ in places):
            return "its problem is another function"
        if changed := probes.difference(
            entry["probes"], self._probe(group, [i for _, i in places])
        ):
            name = fingerprint.optimizer_label(group) if changed == "optimizer" else changed
            return f"its {name} is another function"
        return None

    @staticmethod
    def _dtypes(group: Group) -> dict[str, str]:
        return {name: x.dtype.name for name, x in group.points.items()}

    def difference(self, stored: Manifest) -> str | None:
        """How the sweep that a manifest describes is not a part of this one, in words."""
        seeds = np.asarray(self.spec.seeds).tolist()
        if not set(stored["seeds"]) <= set(seeds):
            return _differs("seeds", stored["seeds"], seeds)
        for i, (name, field) in enumerate(
            (("optimizer names", "optimizer"), ("batch_size", "batch_size"))
        ):
            old = list(dict.fromkeys(entry[field] for entry in stored["groups"]))
            new = list(dict.fromkeys(key[i] for key in self.places))
            if not set(old) <= set(new):
                return _differs(name, old, new)
        for entry in stored["groups"]:
            groups = {}
            for label, old in entry["trials"].items():
                if (key := (entry["optimizer"], entry["batch_size"], label)) not in self.places:
                    lost = f", which lacks the point {label}" if label else ""
                    return _differs("grid", stored["grid"], self._grid()) + lost
                group, trial = self.places[key]
                if old != (new := group.problems[group.variants[trial]].settings()):
                    return _differs("problem", old, new)
                groups[group] = entry
            for group in groups:
                if found := self._compare(group, entry, stored["software"]):
                    return found
            self._matches |= groups
        return None

    def layout(self, group: Group) -> Layout | None:
        """The stored layout, unless the group has grown or moved to other hardware."""
        entry, runs = self._matches.get(group), len(group.cells) * len(self.spec.seeds)
        same = entry and (entry.get("runs"), entry.get("platform")) == (runs, self._platform)
        return Layout(**entry["layout"]) if entry and same else None

    def describe(self, layouts: list[Layout]) -> Manifest:
        entries = []
        for group, layout in zip(self.spec.groups, layouts, strict=True):
            labels, old = self.labels[group], self._matches.get(group)
            if (
                old
                and old["code"] == self._prints[group].code
                and set(old["probed"]) <= set(labels)
            ):
                probed, values = old["probed"], old["probes"]
            else:
                trials = [0, len(labels) // 2, len(labels) - 1]
                probed, values = [labels[i] for i in trials], self._probe(group, trials)
            settings = [group.problems[i].settings() for i in group.variants]
            entries.append(
                {
                    "optimizer": group.setup.optimizer.name,
                    "batch_size": fingerprint.batch_label(group),
                    "trials": dict(zip(labels, settings, strict=True)),
                    **self._prints[group]._asdict(),
                    "dtypes": self._dtypes(group),
                    "probed": probed,
                    "probes": values,
                    "layout": dataclasses.asdict(layout),
                    "platform": self._platform,
                    "runs": len(labels) * len(self.spec.seeds),
                }
            )
        seeds = np.asarray(self.spec.seeds).tolist()
        return {"software": _software(), "seeds": seeds, "grid": self._grid(), "groups": entries}
