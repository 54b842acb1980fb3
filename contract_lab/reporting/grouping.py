"""Sort stored runs into studies: the runs that share a figure, with their axes and their variants."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from contract_lab.reporting.files import file_names
from contract_lab.reporting.stored import Run, Stored

Position = tuple[Any, ...]  # the values of one axis's parameters
StudyKey = tuple[str, str]  # what the runs of one study share


@dataclass(frozen=True)
class Study:
    name: str
    slug: str
    runs: list[Run]
    axes: list[tuple[str, ...]]  # each lists the parameters that move along it
    variants: list[str]  # for each run, what sets its job's method apart from the others'; "" if nothing

    @property
    def key(self) -> StudyKey:
        return study_key(self.runs[0].record["sweep"], self.runs[0].record["environment"])

    def position(self, run: Run) -> tuple[Position, ...]:
        params = flattened(run.record["params"])
        return tuple(tuple(_hashable(params.get(name)) for name in axis) for axis in self.axes)

    def cells(self) -> dict[tuple[str, tuple[Position, ...]], list[Run]]:
        """The runs of each variant at each position, which differ only in their seed. Positions ascend."""
        cells: dict[tuple[str, tuple[Position, ...]], list[Run]] = {}
        for run, variant in zip(self.runs, self.variants, strict=True):
            cells.setdefault((variant, self.position(run)), []).append(run)
        return dict(sorted(cells.items(), key=lambda cell: order_key(cell[0][1])))


def order_key(value: Any) -> Any:
    """Numbers in numeric order, and anything else after them as text."""
    if isinstance(value, tuple):
        return (1, [order_key(entry) for entry in value])
    return (0, value) if isinstance(value, int | float) else (2, str(value))


def flattened(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in node.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def study_key(sweep: str | None, environment: str) -> StudyKey:
    return sweep or environment, environment


def studies(stored: Stored, planned: Iterable[StudyKey] = ()) -> list[Study]:
    """With `planned`, the studies of a job under way have the names that they will have at its end."""
    groups: dict[StudyKey, list[Run]] = {key: [] for key in planned}
    for run in stored.runs:
        groups.setdefault(study_key(run.record["sweep"], run.record["environment"]), []).append(run)
    shared = [name for name, _ in groups]
    names = [name if shared.count(name) == 1 else f"{name} ({environment})" for name, environment in groups]
    parts = zip(names, file_names(names), groups.values(), strict=True)
    return [Study(name, slug, runs, _axes(runs), _variants(runs)) for name, slug, runs in parts if runs]


def _axes(runs: list[Run]) -> list[tuple[str, ...]]:
    """The sweep's own axes that vary, then any parameter that differs between the jobs of a multirun."""
    params = [flattened(run.record["params"]) for run in runs]
    varying = [name for name in params[0] if any(name in other and other[name] != params[0][name] for other in params)]
    own = [tuple(axis) for axis in runs[0].record["axes"]]
    axes = [axis for axis in own if set(axis) & set(varying)] or own[:1]
    others = [name for name in varying if not any(name in axis for axis in own)]
    return axes + _moving_together([name for name in others if not _follows(name, axes, params)], params)


def _follows(name: str, axes: list[tuple[str, ...]], params: list[dict[str, Any]]) -> bool:
    """Whether the axes settle this parameter, as when it is an interpolation of theirs."""
    given = [other for axis in axes for other in axis]
    return bool(axes) and _count_distinct(given, params) == _count_distinct([*given, name], params)


def _moving_together(names: list[str], params: list[dict[str, Any]]) -> list[tuple[str, ...]]:
    axes: list[tuple[str, ...]] = []
    for name in names:
        paired = (x for x in axes if _follows(name, [x], params) and _follows(x[0], [(name,)], params))
        partner = next(paired, None)
        axes = [*axes, (name,)] if partner is None else [(*x, name) if x == partner else x for x in axes]
    return axes


def _count_distinct(names: list[str], params: list[dict[str, Any]]) -> int:
    return len({tuple(_hashable(values.get(name)) for name in names) for values in params})


def _variants(runs: list[Run]) -> list[str]:
    methods = {id(run.job): flattened(run.job.manifest["method"]) for run in runs}
    first = next(iter(methods.values()))
    differing = [key for key in first if any(key in other and other[key] != first[key] for other in methods.values())]
    if "solver.name" in differing:  # two solvers differ in everything; show only what one solver's jobs differ in
        by_solver = {method["solver.name"]: method for method in methods.values()}
        within = {k for m in methods.values() for k, v in m.items() if v != by_solver[m["solver.name"]].get(k)}
        differing = ["solver.name", *sorted(within | {key for key in differing if not key.startswith("solver.")})]
    labels = {
        job: ", ".join(
            f"{key.removesuffix('.name').removesuffix('.method')}={method[key]}" for key in differing if key in method
        )
        for job, method in methods.items()
    }
    return [labels[id(run.job)] for run in runs]


def _hashable(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_hashable, value))
    return json.dumps(value) if isinstance(value, dict) else value
