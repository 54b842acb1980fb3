"""The torch modes under which the library and a model's functions run, whatever the caller's are.

They hold for the calling thread alone. The one exception is a shortcut that no other thread can see: see `IN_FLOAT64`.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import overrides
from torch.distributions import Distribution
from torch.utils._device import DeviceContext

from contract_lab.core.float64 import Float64, Promotions
from contract_lab.core.process import IgnoringWarnings, SharedSetting, WhileAlone

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_SLOW_VMAP = "There is a performance drop"  # torch's warning, about a vmap that the user never wrote


class _Thread(threading.local):
    def __init__(self) -> None:
        self.promotions = [Promotions()]  # of work outside any entry point, and then of each one that is open
        self.searching = False  # for what it needs
        self.depth, self.leave = 0, contextlib.ExitStack()  # of `IN_FLOAT64`
        self.mode: Float64 | None = None


_THREAD = _Thread()


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` with gradients on, and inference mode and autocast off.

    Given a solution, or called during a solve, it promotes that model's constants as the solve does.
    """

    @functools.wraps(function)
    def entered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        as_solved = any(getattr(x, "promotes", None) is True for x in (*args, *kwargs.values()))
        _THREAD.promotions.append(Promotions(as_solved or any(outer.needed for outer in _THREAD.promotions[1:])))
        # The solvers' own weights and margins may take the default dtype, and half precision cannot hold them.
        widened = IN_FLOAT64 if torch.get_default_dtype().itemsize < 4 else contextlib.nullcontext()
        try:
            with torch.inference_mode(False), torch.enable_grad(), torch._C._DisableAutocast(), widened:
                return function(*args, **kwargs)
        finally:
            _THREAD.promotions.pop()

    return entered


def promotions() -> Promotions:
    """What the model has needed since the entry point."""
    return _THREAD.promotions[-1]


@contextlib.contextmanager
def finding_promotions() -> Iterator[None]:
    """Here `IN_FLOAT64` looks at every torch call. Afterwards it does so only for a model that was seen to need it."""
    outer, _THREAD.searching = _THREAD.searching, True
    try:
        yield
    finally:
        _THREAD.searching = outer


def promoted(constant: Any) -> Any:
    """A tensor or a law as a model sees it under `IN_FLOAT64`, which can then be used outside too."""
    if _THREAD.mode is None:
        return constant
    with torch._C.DisableTorchFunction():  # under the mode every tensor claims to be float64
        return _THREAD.mode.promoted(constant)


class _InFloat64:
    """New tensors are float64, constants are promoted, and distributions do not branch on their values.

    A look at every torch call makes eager code up to twice as slow. So a thread that is alone sets the default dtype,
    which is all that most models need.
    """

    def __enter__(self) -> None:
        if not _THREAD.depth:
            _THREAD.leave = leave = contextlib.ExitStack()
            leave.callback(_stop_promoting)
            leave.enter_context(_UNVALIDATED)
            leave.enter_context(IgnoringWarnings(_SLOW_VMAP))
            leave.enter_context(WhileAlone(_default_to_float64, otherwise=_start_promoting))
        if _THREAD.searching or promotions().needed:
            _start_promoting()
        _THREAD.depth += 1

    def __exit__(self, *details: object) -> None:
        _THREAD.depth -= 1
        if not _THREAD.depth:
            _THREAD.leave.close()


IN_FLOAT64 = _InFloat64()


def _start_promoting() -> None:
    """The mode goes under the others, so that it sees their calls too. Torch keeps the lowest place for the device."""
    if _THREAD.mode is None:
        _THREAD.mode = Float64(promotions)
        with _mode_stack() as modes:
            modes.insert(sum(isinstance(mode, DeviceContext) for mode in modes), _THREAD.mode)


def _stop_promoting() -> None:
    if _THREAD.mode is not None:
        with _mode_stack() as modes:
            modes.remove(_THREAD.mode)
        _THREAD.mode = None


@contextlib.contextmanager
def _mode_stack() -> Iterator[list[Any]]:
    """This thread's function modes, lowest first, as a list to edit."""
    modes = [overrides._pop_mode() for _ in range(torch._C._len_torch_function_stack())][::-1]
    try:
        yield modes
    finally:
        for mode in modes:
            overrides._push_mode(mode)


def _default_to_float64() -> Callable[[], None]:
    restore = functools.partial(torch.set_default_dtype, torch.get_default_dtype())
    torch.set_default_dtype(torch.float64)
    return restore


class _Validation:
    """Stands in for torch's one flag: it reads False inside a model, and as the caller set it in every other thread."""

    def __init__(self, callers: bool) -> None:
        self.callers = callers

    def __get__(self, law: object, owner: object = None) -> bool:
        return self.callers and not _THREAD.depth


def _validate_by_thread() -> Callable[[], None]:
    flag = _Validation(vars(Distribution)["_validate_args"])
    Distribution._validate_args = flag  # type: ignore[assignment]

    def restore() -> None:
        if vars(Distribution)["_validate_args"] is flag:  # or else another thread has made a choice since
            Distribution._validate_args = flag.callers

    return restore


_UNVALIDATED = SharedSetting(_validate_by_thread)
