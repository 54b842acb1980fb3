"""Read the results that jobs have stored."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from contract_lab.core.stored_format import FORMAT_VERSION, Record

MANIFEST, RESULTS = "job.json", "results.jsonl"


class StoredError(ValueError):
    """A folder holds no results that this version can read."""


@dataclass
class Job:
    folder: Path
    manifest: dict[str, Any]
    _histories: dict[str, Any] = field(default_factory=dict)

    def histories(self, name: str) -> dict[str, Any]:
        if name not in self._histories:
            path = self.folder / "histories" / Path(name).name
            self._histories[name] = _parse(path.read_bytes(), path)["runs"] if path.exists() else {}
        return self._histories[name]


@dataclass
class Run:
    record: Record
    job: Job

    @property
    def folder(self) -> Path:
        return self.job.folder

    @functools.cached_property
    def history(self) -> dict[str, Any]:
        """`metrics` against the outer step, and `curves` for the economic figures; either may be absent."""
        name = self.record.get("history")
        return self.job.histories(name).get(str(self.record["run"]), {}) if name else {}


@dataclass(frozen=True)
class Stored:
    runs: list[Run]

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.runs if run.record["status"] != "converged"]


def load(folders: Sequence[Path]) -> Stored:
    """Every run in or below the folders. A run that is both in a shard and in its merged job counts once."""
    runs: dict[tuple[str, str, int], Run] = {}
    for root in folders:
        jobs = list(_job_folders(root))
        if not jobs:
            raise StoredError(f"{root} holds no stored results; give the folder of a job or of a multirun.")
        for folder in jobs:
            job = Job(folder, read_manifest(folder))
            code = json.dumps([job.manifest["code"], job.manifest.get("sources", {})])
            for record in read_records(folder):
                runs.setdefault((job.manifest["fingerprint"], code, record["run"]), Run(record, job))
    return Stored(list(runs.values()))


def _job_folders(folder: Path, depth: int = 6) -> Iterator[Path]:
    if (folder / MANIFEST).is_file():
        yield folder
    elif folder.is_dir() and depth:
        for child in sorted(folder.iterdir(), key=lambda path: (len(path.name), path.name)):
            yield from _job_folders(child, depth - 1)


def read_manifest(folder: Path) -> dict[str, Any]:
    return _parse((folder / MANIFEST).read_bytes(), folder / MANIFEST)


def read_records(folder: Path) -> list[Record]:
    """A last line that was cut short, as by an interrupted copy, is left out."""
    path = folder / RESULTS
    *lines, last = path.read_bytes().split(b"\n") if path.exists() else [b""]
    records = [_parse(line, f"{path}, line {number}") for number, line in enumerate(lines, 1) if line.strip()]
    try:
        json.loads(last)
    except ValueError:
        return records
    return [*records, _parse(last, path)]


def _parse(raw: bytes, where: object) -> dict[str, Any]:
    try:
        content = json.loads(raw)
        version = content["format_version"]
    except (ValueError, KeyError, TypeError):
        raise StoredError(f"{where} is damaged, or was not written by Contract Lab; restore or remove it.") from None
    if version != FORMAT_VERSION:
        raise StoredError(f"{where} has format_version={version}, and this release reads {FORMAT_VERSION}; upgrade it.")
    return content
