"""Memory and devices: refuse at once a request that this machine cannot hold."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import gc
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from contract_lab.core.errors import InputError
from contract_lab.core.problem import Problem
from contract_lab.core.process import SharedSetting, WhileAlone
from contract_lab.core.settings import MAX_DIMENSION, Integration

BYTES_PER_VARIABLE = 800  # working vectors of the matrix-free solver, for one entry of a or t
BYTES_PER_STORED = 200  # the box, the solution and its history, for one entry in one lane
BYTES_PER_DRAW = 400  # autograd's temporaries, for one entry of one sample


def available_memory() -> int:
    """Bytes of physical memory, or the limit of a container or a cluster's job where that is less."""
    limits = [2**62, *cgroup_limits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


@functools.cache
def cgroup_limits(membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")) -> list[int]:
    """The memory limits of this process's control group and of each one above it: Slurm limits a job, not its tasks."""
    groups, limits = [("", "/")], []
    with contextlib.suppress(OSError):
        groups += re.findall(r"^\d+:([^:]*):(/.*)$", membership.read_text(), re.MULTILINE)
    for controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # cgroup version 1 or 2
        for level in (Path(group), *Path(group).parents):
            with contextlib.suppress(ValueError, OSError):  # "max", or a level that a container hides
                limits.append(int((mount / controllers / level.relative_to("/") / name).read_text()))
    return limits


def check_memory(problem: Problem, lanes: int) -> None:
    size = problem.action_box.size + problem.contract_box.size
    if size > 2 * MAX_DIMENSION + 1:
        raise InputError("dimension", size, f"the action and the contract may have {MAX_DIMENSION:,} entries each.")
    needed = size * (BYTES_PER_VARIABLE + lanes * BYTES_PER_STORED)
    refuse_beyond_memory("dimension", size, needed, f"use fewer entries, or solve fewer than {lanes} runs at a time.")


def check_sample_memory(dimension: int, crn: Integration) -> None:
    key = "held_out" if crn.held_out > crn.samples else "samples"
    needed = getattr(crn, key) * dimension * BYTES_PER_DRAW
    refuse_beyond_memory(f"crn.{key}", getattr(crn, key), needed, f"the noise has {dimension} entries; draw fewer.")


def refuse_beyond_memory(key: str, value: int, needed: int, cure: str) -> None:
    if needed > available_memory():
        sizes = f"this needs about {needed / 2**30:,.1f} GB and the limit here is {available_memory() / 2**30:.1f} GB"
        raise InputError(key, value, f"{sizes}; {cure}")


def check_device(device: str) -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError("device", device, f"it cannot hold float64 tensors here ({reason}); use cpu.") from None


def _pause_collector() -> Callable[[], None]:
    pause = WhileAlone(_disable_collector)
    pause.__enter__()
    return pause.__exit__


def _disable_collector() -> Callable[[], None]:
    restore = gc.enable if gc.isenabled() else gc.disable
    gc.disable()
    return restore


# For code that makes many small objects and no garbage, where the cycle collector would take half the time.
COLLECTOR_PAUSED = SharedSetting(_pause_collector)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """This thread's torch calls use no others. `torch.set_num_threads` would bind every thread started meanwhile."""
    count, setters = torch.get_num_threads(), _thread_setters()
    if setters is None:
        with WhileAlone(_use_one_thread):
            yield
        return
    set_openmp, set_mkl = setters
    set_openmp(1)
    mkl_count = set_mkl(1)
    try:
        yield
    finally:
        set_openmp(count)
        set_mkl(mkl_count)


@functools.cache
def _thread_setters() -> tuple[Callable[[int], int], Callable[[int], int]] | None:
    """OpenMP's and MKL's own, which act on the calling thread, where torch is built with both."""
    with contextlib.suppress(OSError, AttributeError):
        library = ctypes.CDLL(torch._C.__file__)
        return library.omp_set_num_threads, library.MKL_Set_Num_Threads_Local
    return None


def _use_one_thread() -> Callable[[], None]:
    restore = functools.partial(torch.set_num_threads, torch.get_num_threads())
    torch.set_num_threads(1)
    return restore
