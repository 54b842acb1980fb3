"""Compile generated C++ into a shared library, once for each source, compiler and processor."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from contract_lab.core.cache import cache_folder
from contract_lab.kernels.graph import UntraceableError

# -O1 compiles in half the time, and the loops are vectorised all the same.
# No fast-math: NaN and infinity must behave as they do in torch.
_FLAGS = [
    "-O1",
    "-pipe",
    "-shared",
    "-fPIC",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-builtin",
    "-w",
]
# A call that GCC moves or copies into one arm of a selection stops the loop from being vectorised.
_GLIBC = ["-DVECTOR_MATH", "-fno-tree-sink", "-fno-thread-jumps", "-nostdlib", "-lmvec", "-lc", "-lgcc", "-Wl,-z,defs"]
_TUNINGS: tuple[list[str], ...] = (  # tried in order
    ["-march=native", "-mprefer-vector-width=512", *_GLIBC],
    ["-march=native", *_GLIBC],
    ["-march=native"],
    [],
)


def find_compiler() -> list[str] | None:
    """The command in CXX if that is set, and otherwise the first C++ compiler on the path."""
    chosen = shlex.split(os.environ.get("CXX", ""))
    for name, *options in [chosen] if chosen else [["g++"], ["c++"], ["clang++"]]:
        if path := shutil.which(name):
            return [path, *options]
    return None


def load_library(source: str) -> ctypes.CDLL:
    compiler = find_compiler()
    if compiler is None:
        raise UntraceableError("no C++ compiler was found")
    key = hashlib.sha256(repr((source, compiler, _FLAGS, _TUNINGS, _processor())).encode()).hexdigest()[:32]
    path = cache_folder("kernels") / f"{key}.so"
    try:
        if not _is_whole(path):
            _compile(compiler, source, path)
        return ctypes.CDLL(str(path))
    except OSError as error:
        path.unlink(missing_ok=True)
        raise UntraceableError(f"its library could not be built or loaded: {error}") from error


def _is_whole(path: Path) -> bool:
    """Loading a library that was cut short is a bus error, which cannot be caught, so its checksum is read first."""
    try:
        return path.with_suffix(".sha256").read_bytes() == _checksum(path)
    except OSError:
        return False


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _compile(compiler: list[str], source: str, path: Path) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        code, library = Path(scratch, "kernel.cpp"), Path(scratch, "kernel.so")
        code.write_text(source)
        for tuning in _TUNINGS:
            command = [*compiler, *_FLAGS, str(code), "-o", str(library), *tuning, "-lm"]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode == 0:
                path.with_suffix(".sha256").write_bytes(_checksum(library))
                library.replace(path)  # atomic, so another process never loads half a file
                return
    raise UntraceableError(f"the compiler failed: {done.stderr.strip()[:200]}")


@functools.cache
def _processor() -> str:
    """What -march=native depends on, so that a cache shared across a cluster stays valid."""
    try:
        with open("/proc/cpuinfo") as info:
            features = next((line for line in info if line.startswith(("flags", "Features"))), "")
    except OSError:
        features = platform.node()
    return platform.machine() + str(platform.libc_ver()) + features
