"""Where the files that a config names by relative paths are, whichever folder the job runs in.

A config keeps each path as it was written, since that is part of the job's fingerprint. The job's own config.yaml adds
the key `files`, which says where each one was found.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from contract_lab.core.errors import InputError

SAVED_KEY = "files"
_PATH_KEYS = ("file", "edges")  # under any other key, only a text with an extension or a folder is taken for a path


class DataFiles:
    def __init__(self, launch_folder: str, saved: Any, overrides: list[str]) -> None:
        """`saved` is the config's `files`. A path that the command gives again starts from the launch folder."""
        if not isinstance(saved, Mapping) or not all(isinstance(place, str) for place in saved.values()):
            raise InputError(SAVED_KEY, saved, "map each relative path to the file's full path, or remove this key.")
        given = {text.partition("=")[2].strip("'\"") for text in overrides}
        self._launch_folder = launch_folder
        self._saved = {path: place for path, place in saved.items() if path not in given}
        self.found: dict[str, str] = {}  # the full path of each relative one that has been met

    def located(self, value: Any, key: str = "") -> Any:
        """A copy of a config node, with the full path for any relative one that does not lead to its file from here."""
        if isinstance(value, dict):
            return {name: self.located(entry, name) for name, entry in value.items()}
        if isinstance(value, list):
            return [self.located(entry, key) for entry in value]
        if not _may_be_relative_path(value, key):
            return value
        for place in (self._saved.get(value, ""), os.path.join(self._launch_folder, value)):
            if os.path.isfile(place):
                self.found[value] = place
                return value if os.path.isfile(value) and os.path.samefile(value, place) else place
        return value


def _may_be_relative_path(value: Any, key: str) -> bool:
    if not isinstance(value, str) or key == "_target_" or os.path.isabs(os.path.expanduser(value)):
        return False
    return key in _PATH_KEYS or "." in value or os.sep in value
