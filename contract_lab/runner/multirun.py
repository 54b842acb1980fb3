"""After a multirun: merge shards, and write one table and one set of figures for all the jobs."""

from __future__ import annotations

from pathlib import Path

import yaml

from contract_lab.reporting.deliverables import write_outputs
from contract_lab.reporting.stored import Stored, load, read_manifest
from contract_lab.runner import display
from contract_lab.runner.job import JobResult, exit_code
from contract_lab.runner.store import open_store
from contract_lab.runner.tracking import Publisher


def conclude(results: list[JobResult]) -> int:
    first = results[0]
    if first.root is None or any(result.error for result in results):
        return exit_code(results)
    sharded: dict[str, list[Path]] = {}
    for result in results:
        if (manifest := read_manifest(result.folder))["shards"] > 1:
            sharded.setdefault(manifest["fingerprint"], []).append(result.folder)
    tracked = None
    for number, folders in enumerate(sharded.values()):
        tracked = _merge(folders, first.root if len(sharded) == 1 else first.root / f"merged-{number}", first)
    stored = load([result.folder for result in results])
    if len(sharded) != 1:
        _write(stored, first.root, first)
    display.closing_table(stored, first.root, tracked)
    return exit_code(results)


def _write(stored: Stored, folder: Path, like: JobResult) -> None:
    write_outputs(stored, folder, figures=like.figures.enabled, economics=bool(like.figures.economics))


def _merge(shards: list[Path], folder: Path, like: JobResult) -> str:
    """The shards' runs as one job's folder. Returns where its summaries were logged."""
    manifest, parts = read_manifest(shards[0]), load(shards)
    identity = {key: manifest[key] for key in ("fingerprint", "code", "sources", "total_runs", "method")}
    identity |= {"shard": 0, "shards": 1, "runs": manifest["total_runs"]}
    config = yaml.safe_load((shards[0] / "config.yaml").read_bytes()) | {"shards": 1, "shard": None}
    with open_store(folder, identity, config) as store, Publisher(folder, like.tracking, points=False) as publisher:
        for run in parts.runs:
            if name := run.record.get("traceback"):
                store.write(name, (run.folder / name).read_bytes())
        store.add(
            [run.record for run in parts.runs], {run.record["run"]: run.history for run in parts.runs if run.history}
        )
        _write(load([folder]), folder, like)
        return publisher.finish(summaries=True)
