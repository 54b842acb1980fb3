"""Files that are written whole or not at all, under names that are safe whatever text they came from."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path


def write_atomically(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def file_names(names: list[str]) -> list[str]:
    """A distinct plain file name for each name, even where case is ignored."""
    taken: set[str] = set()
    slugs = []
    for name in names:
        name = name.encode(sys.getfilesystemencoding(), "replace").decode(sys.getfilesystemencoding())
        slug = stem = re.sub(r"[^\w-]+", "_", name).strip("_-")[:48] or "sweep"
        number = 1
        while slug.lower() in taken:
            number += 1
            slug = f"{stem}-{number}"
        taken.add(slug.lower())
        slugs.append(slug)
    return slugs
