"""Run a function once and write down the ATen operations that depend on its inputs.

The tape speaks of memory, not of tensors: an operand is a strided window on a numbered storage. So views leave no
step, and an in-place write is a step whose result lies in an old storage.
"""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from contract_lab.kernels.graph import UntraceableError
from contract_lab.model.rewrites import Rewrites

# These take only a shape and a dtype from their first argument.
_SHAPED_LIKE = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
_SHAPED_LIKE |= {"new_empty_strided", "is_same_size"}
_RESHAPES = {"_unsafe_view", "unsafe_split", "squeeze_", "unsqueeze_", "t_", "transpose_", "as_strided_"}  # views too
_SHAPED_BY_VALUES = {"nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"}
# Ways to a tensor's numbers that the dispatcher does not see.
_READS = {"tolist", "numpy", "item", "data_ptr", "__array__", "__dlpack__", "__deepcopy__", "__reduce_ex__"}
_READS |= {"__float__", "__int__", "__index__", "__bool__", "__complex__"}


@dataclass(frozen=True)
class Window:
    """Where a tensor's entries lie."""

    storage: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def on(self, flat: Tensor) -> Tensor:
        return flat.as_strided(self.shape, self.strides, flat.storage_offset() + self.offset)


@dataclass(frozen=True)
class Number:
    """A Python float among an operation's arguments, kept apart so that tapes can differ in numbers alone."""

    position: int


class Step(NamedTuple):
    operator: Any
    args: tuple[Any, ...]  # windows and numbers stand for tensors and floats, and tuples for lists
    options: tuple[tuple[str, Any], ...]
    results: tuple[Window, ...]
    sources: frozenset[str]  # the inputs on which it depends
    detached: bool  # whether it ran under torch.no_grad()

    @property
    def name(self) -> str:
        """The same for an operation and its in-place form."""
        return str(self.operator.overloadpacket.__name__).removesuffix("_")

    @property
    def operands(self) -> list[Window]:
        return [leaf for leaf in leaves((self.args, self.options)) if isinstance(leaf, Window)]


@dataclass
class Tape:
    steps: list[Step] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)  # of each storage
    constants: dict[int, Tensor] = field(default_factory=dict)  # the first contents of storages that no step made
    numbers: list[float] = field(default_factory=list)
    read: set[str] = field(default_factory=set)  # inputs on which Python saw a number depend

    def needed(self, outputs: Iterable[Window]) -> list[int]:
        """The positions of the steps that `outputs` depend on."""
        storages, kept = {window.storage for window in outputs}, []
        for position in reversed(range(len(self.steps))):
            step = self.steps[position]
            if any(result.storage in storages for result in step.results):
                storages.update(operand.storage for operand in step.operands)
                kept.append(position)
        return kept[::-1]


class Recorder(TorchDispatchMode):
    """With `copies_detached`, detach() leaves a step, which a tape that will be differentiated needs."""

    def __init__(self, copies_detached: bool) -> None:
        super().__init__()
        self.tape, self.copies_detached = Tape(), copies_detached
        self._numbered: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()  # so temporaries are freed
        self._sources: dict[int, frozenset[str]] = {}  # the inputs on which each storage depends

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default wrapper imports torch._dynamo, which takes seconds

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        with torch.enable_grad(), self, _ReadWatch(self), Rewrites():
            yield

    def input(self, name: str, example: Tensor) -> Tensor:
        """A copy of `example`, on which steps can depend."""
        tensor = example.detach().clone(memory_format=torch.contiguous_format)
        self._sources[self._number(tensor)] = frozenset([name])
        return tensor

    def window(self, tensor: Tensor) -> Window:
        storage = self._numbered.get(tensor.untyped_storage())
        if storage is None:
            storage = self._number(tensor)
            self.tape.constants[storage] = tensor.detach().as_strided((self.tape.sizes[storage],), (1,), 0)
        return Window(storage, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()), tensor.dtype)

    def sources(self, tensors: Iterable[Any]) -> frozenset[str]:
        storages = [self._numbered.get(x.untyped_storage(), -1) for x in tensors if _is_strided(x)]
        return frozenset[str]().union(*(self._sources.get(storage, ()) for storage in storages))

    def _number(self, tensor: Tensor) -> int:
        storage = tensor.untyped_storage()
        if storage not in self._numbered:
            self._numbered[storage] = len(self.tape.sizes)
            self.tape.sizes.append(storage.nbytes() // tensor.element_size())
        return self._numbered[storage]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            return self._dispatch(func, args, kwargs or {})

    def _dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__
        if name == "detach" and self.copies_detached and (sources := self.sources(args)):
            return self._record(func, args, kwargs, sources, lambda x: x.clone())
        if func.is_view or name in _RESHAPES or name in _SHAPED_LIKE:
            result = func(*args, **kwargs)
            if func.is_view and isinstance(result, Tensor) and result.dtype != args[0].dtype:
                raise UntraceableError("it views a tensor as another dtype")
            return result
        if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
            args = (args[0], self._without_masks(args[1]), *args[2:])
        # A constant that is on the tape already must go on it again when it changes.
        rewritten = func._schema.is_mutable and _is_strided(args[0]) and args[0].untyped_storage() in self._numbered
        if (sources := self.sources(leaves((args, *kwargs.values())))) or rewritten:
            return self._record(func, args, kwargs, sources, func)
        return func(*args, **kwargs)

    def _record(self, func: Any, args: Any, kwargs: dict[str, Any], sources: frozenset[str], run: Any) -> Any:
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UntraceableError("it draws random numbers")
        taped, options = self._taped(args), self._taped(tuple(kwargs.items()))
        if func._schema.is_mutable:
            if not name.endswith("_") or name in ("set_", "resize_"):
                raise UntraceableError(f"it uses torch's {name} with out=, or replaces a tensor's memory")
            self._keep_first_contents(taped[0].storage)
        result = run(*args, **kwargs)
        outputs = [output for output in leaves([result]) if output is not None]
        tensors = [output for output in outputs if isinstance(output, Tensor)]
        if len(tensors) < len(outputs) or name in _SHAPED_BY_VALUES or func is torch.ops.aten.repeat_interleave.Tensor:
            self.tape.read |= sources
        for tensor in tensors:
            self._sources[self._number(tensor)] = sources
        detached = not torch.is_grad_enabled() and torch._C._is_fwd_grad_enabled()  # not a custom Function's forward
        self.tape.steps.append(Step(func, taped, options, tuple(map(self.window, tensors)), sources, detached))
        return result

    def _keep_first_contents(self, storage: int) -> None:
        if storage in self.tape.constants and storage not in self._sources:
            self.tape.constants[storage] = self.tape.constants[storage].clone()

    def _without_masks(self, indices: Any) -> list[Tensor | None]:
        """Masks become positions, whose number the mask's values decide."""
        plain: list[Tensor | None] = []
        for index in indices:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            self.tape.read |= self.sources([index] if is_mask else [])
            plain += index.nonzero().unbind(1) if is_mask else [index]
        return plain

    def _taped(self, value: Any) -> Any:
        if _is_strided(value):  # a sparse constant stays as it is
            return self.window(value)
        if isinstance(value, float):
            self.tape.numbers.append(value)
            return Number(len(self.tape.numbers) - 1)
        return tuple(map(self._taped, value)) if isinstance(value, list | tuple) else value


class _ReadWatch(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _READS:
            self.recorder.tape.read |= self.recorder.sources(args[:1])
        return func(*args, **(kwargs or {}))


def _is_strided(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided


def leaves(values: Iterable[Any]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from leaves(value)
        else:
            yield value


def substituted(value: Any, replace: Any) -> Any:
    """A step's arguments, with `replace` applied to each window and number."""
    if isinstance(value, Window | Number):
        return replace(value)
    return tuple(substituted(entry, replace) for entry in value) if isinstance(value, tuple) else value
