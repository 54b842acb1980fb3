"""A job's folder: one writer at a time, and every file replaced whole."""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import platform
import secrets
import zipfile
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from filelock import FileLock, Timeout

from contract_lab import __version__
from contract_lab.core.certificate import plain
from contract_lab.core.stored_format import FORMAT_VERSION, Record
from contract_lab.reporting.files import write_atomically
from contract_lab.reporting.stored import MANIFEST, RESULTS, read_manifest, read_records
from contract_lab.runner.stops import RefusalError

_LIBRARIES = ("torch", "numpy", "scipy", "hydra-core", "omegaconf", "wandb", "matplotlib", "pandas")


class StorageError(RefusalError):
    """The folder cannot be written. This is not any one run's failure."""


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.on_add: Callable[[list[Record]], None] = lambda records: None  # called once they are on disk
        self.records: dict[int, Record] = {}
        self._lines: dict[int, str] = {}

    def write(self, name: str, content: str | bytes) -> None:
        try:
            write_atomically(self.folder / name, content)
        except OSError as error:
            cure = "Finished runs are safe; make room, then run the same command with the same folder."
            raise StorageError(f"cannot write {self.folder / name}: {error.strerror}. {cure}") from None

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        self.write(MANIFEST, json.dumps({"format_version": FORMAT_VERSION} | manifest, indent=1) + "\n")

    def add(self, records: list[Record], histories: dict[int, Any]) -> None:
        """Histories first, so that no stored result points to a missing file."""
        name = f"histories/{batch_name([record['run'] for record in records])}.json"
        if histories:
            self.write(name, to_json({"format_version": FORMAT_VERSION, "runs": histories}))
        self._keep([record | {"history": name if record["run"] in histories else None} for record in records])
        self.write(RESULTS, "".join(self._lines[run] for run in sorted(self._lines)))
        self.on_add(records)

    def _keep(self, records: list[Record]) -> None:
        for record in records:
            self.records[record["run"]], self._lines[record["run"]] = record, to_json(record) + "\n"

    def save_checkpoint(self, name: str, state: dict[str, np.ndarray]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, format_version=FORMAT_VERSION, **state)
        self.write(f"checkpoints/{name}.npz", buffer.getvalue())

    def load_checkpoint(self, name: str) -> dict[str, np.ndarray] | None:
        try:
            with np.load(self.folder / f"checkpoints/{name}.npz", allow_pickle=False) as saved:
                return dict(saved) if saved["format_version"] == FORMAT_VERSION else None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None  # starting again gives the same numbers

    def drop_checkpoint(self, name: str) -> None:
        (self.folder / f"checkpoints/{name}.npz").unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            (self.folder / "checkpoints").rmdir()


@contextlib.contextmanager
def open_store(folder: Path, identity: dict[str, Any], config: dict[str, Any]) -> Iterator[Store]:
    """Lock the folder, and take up its results if they are those of the job with this `Plan.identity`."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise RefusalError(
            f"{folder} is being written by another process; wait for it, or use another folder."
        ) from None
    try:
        store = Store(folder)
        for leftover in (
            *folder.glob(".*.partial"),
            *folder.glob("*/.*.partial"),
            *folder.glob("figures/*/.*.partial"),
        ):
            leftover.unlink(missing_ok=True)
        if not _resume(store, identity):
            versions = {"contract-lab": __version__, "python": platform.python_version()}
            versions |= {name: metadata.version(name) for name in _LIBRARIES}
            store.write_manifest({"id": secrets.token_hex(4), **identity, "versions": versions})
        store.write("config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        yield store
    finally:
        lock.release()


def _resume(store: Store, identity: dict[str, Any]) -> bool:
    """Whether the folder holds finished work of this job. Raises if it holds another's."""
    folder = store.folder
    has_work = (folder / RESULTS).exists() or any(folder.glob("checkpoints/*.npz"))
    if not (folder / MANIFEST).exists():
        foreign = [name for name in (RESULTS, "config.yaml", "summary.csv", "report.html") if (folder / name).exists()]
        if foreign:
            raise RefusalError(f"{folder} holds a {foreign[0]} that is not this job's; use another folder.")
        return False
    manifest, records = read_manifest(folder), read_records(folder)
    same = all(manifest.get(key) == identity[key] for key in ("fingerprint", "shard", "shards"))
    manifest_now = {"sources": identity["sources"]} | manifest  # the first release kept `code` alone
    if same and all(manifest_now[key] == identity[key] for key in ("code", "sources")):
        if manifest_now != manifest:
            store.write_manifest(manifest_now)
        store._keep(records)
        return True
    if not has_work or (records and all(record["status"] == "error" for record in records)):
        (folder / RESULTS).unlink(missing_ok=True)
        for stale in folder.glob("checkpoints/*.npz"):
            stale.unlink()
        return False
    what = "an earlier version of the model's code or data" if same else "another config (see its config.yaml)"
    raise RefusalError(f"{folder} holds the results of {what}; use another folder with hydra.run.dir=FOLDER.")


def stored_choices(folder: Path) -> dict[str, str | None] | None:
    """What the job in this folder called its environment and its sweep, which its config.yaml does not say."""
    if not (folder / MANIFEST).exists():
        return None
    if choices := read_manifest(folder).get("choices"):
        return choices
    return next(({key: record[key] for key in ("environment", "sweep")} for record in read_records(folder)), None)


def batch_name(runs: list[int]) -> str:
    return f"{runs[0]:06d}-{hashlib.sha256(repr(runs).encode()).hexdigest()[:8]}"


def to_json(value: Any) -> str:
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:  # rare, and the walk is slow on a long vector
        return json.dumps(plain(value), allow_nan=False)
