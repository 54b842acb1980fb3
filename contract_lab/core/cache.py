"""Where compiled models and reference searches are kept between runs."""

import atexit
import functools
import os
import shutil
import tempfile
from pathlib import Path


def cache_folder(name: str) -> Path:
    """Under CONTRACT_LAB_CACHE, or the user's cache, or a temporary folder where neither can be written."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "contract-lab"
        folder = Path(os.environ.get("CONTRACT_LAB_CACHE") or home).absolute() / name
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return _temporary_folder()
    return folder if os.access(folder, os.W_OK) else _temporary_folder()


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="contract-lab-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
