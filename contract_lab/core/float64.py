"""Compute in float64 in one thread, whatever torch's default dtype is and however a model's constants were made."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

from contract_lab.core.domains import is_rounded

NARROW = frozenset({torch.float32, torch.float16, torch.bfloat16})
CASTS = frozenset({Tensor.float, Tensor.half, Tensor.bfloat16})
# These make a tensor of the default dtype. The first always do, and the second when their arguments hold a float.
_FLOAT_FACTORIES = {torch.zeros, torch.ones, torch.empty, torch.eye, torch.linspace, torch.logspace, torch.rand}
_FLOAT_FACTORIES |= {torch.randn, torch.scalar_tensor, torch.empty_strided, torch.fft.fftfreq, torch.fft.rfftfreq}
_FLOAT_FACTORIES |= {getattr(torch, f"{name}_window") for name in ("bartlett", "blackman", "hamming", "hann", "kaiser")}
_FACTORIES = {torch.tensor, torch.as_tensor, torch.asarray, torch.arange, torch.full, torch.normal}
_FACTORIES |= {torch.sparse_coo_tensor, torch.sparse_csr_tensor, torch.sparse_csc_tensor}


@dataclass
class Promotions:
    """What a model has been seen to need beyond a default dtype of float64."""

    needed: bool = False  # it asks for a narrower type, or has a constant that is one or was made in inference mode
    rounded: bool = False  # one of its constants holds fewer digits than float64


class Float64(TorchFunctionMode):
    """Every floating tensor that goes into a torch call, or comes out of it, is float64. A constant is copied."""

    def __init__(self, promotions: Callable[[], Promotions]) -> None:
        super().__init__()
        self.promotions = promotions  # where to record what is done

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = self._arguments(args)
        kwargs = dict(zip(kwargs, self._arguments(tuple(kwargs.values())), strict=True)) if kwargs else {}
        if func in _FLOAT_FACTORIES and kwargs.get("dtype") is None and "out" not in kwargs:
            kwargs["dtype"] = torch.float64
        elif func in CASTS:
            self.promotions().needed, func = True, Tensor.double
        try:
            result = func(*args, **kwargs)
        except RuntimeError as error:
            if "without overflow" not in str(error):  # of a Python number that the default dtype cannot hold
                raise
        else:
            if not (isinstance(result, Tensor) and result.dtype in NARROW):
                return result
        return self._again(func, args, kwargs)

    def _arguments(self, values: Any) -> Any:
        """A tuple or list of arguments, which is returned itself if nothing in it changes."""
        changed = None
        for place, value in enumerate(values):
            if isinstance(value, Tensor):
                if value.dtype not in NARROW and (not value.is_inference() or torch.is_inference_mode_enabled()):
                    continue
                new: Any = self._copy_of(value)
            elif type(value) is tuple or type(value) is list:
                new = self._arguments(value)
            elif type(value) is torch.dtype and value in NARROW:
                self.promotions().needed, new = True, torch.float64
            else:
                continue
            if new is not value:
                changed = changed or list(values)
                changed[place] = new
        return values if changed is None else type(values)(changed)

    def _copy_of(self, constant: Tensor) -> Tensor:
        """One that holds enough digits, and that autograd may save."""
        self.promotions().needed = True
        self.promotions().rounded |= constant.dtype in NARROW
        return constant.to(torch.float64 if constant.dtype in NARROW else constant.dtype, copy=True)

    def _again(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """A call whose result was narrow though no argument was. Mostly torch fell back on its default dtype."""
        if func in _FACTORIES:
            if is_rounded(args):  # a NumPy array
                self.promotions().needed = self.promotions().rounded = True
            return func(*args, **kwargs | {"dtype": torch.float64})
        if func is Tensor.type:  # given a class, such as torch.FloatTensor
            self.promotions().needed = True
            return args[0].double()
        # Arithmetic on whole numbers, such as a / 2, or on Python numbers alone. A condition must stay as it is.
        has_tensor = any(isinstance(x, Tensor) for x in args)
        kinds: Any = float if func in (torch.where, Tensor.where) else Tensor if has_tensor else (int, float)

        def operand(value: Any) -> Any:
            return torch.as_tensor(value, dtype=torch.float64) if isinstance(value, kinds) else value

        return func(*map(operand, args), **{key: operand(value) for key, value in kwargs.items()})

    def promoted(self, given: Any, holders: tuple[Any, ...] = ()) -> Any:
        """A tensor, a law or a list of them in float64. What changes is a copy. Call it outside this mode."""
        if isinstance(given, Tensor):
            return self._arguments([given])[0]
        if type(given) in (list, tuple):
            parts = [self.promoted(part, holders) for part in given]
            return given if all(new is old for new, old in zip(parts, given, strict=True)) else type(given)(parts)
        # A transform and its inverse hold each other.
        if not isinstance(given, Distribution | Transform) or any(given is holder for holder in holders):
            return given
        held = {name: self.promoted(part, (*holders, given)) for name, part in vars(given).items()}
        if all(held[name] is part for name, part in vars(given).items()):
            return given
        # Made anew, its chances sum to 1, and all else that it works out from its arguments has every digit.
        if names := _arguments_held(given):
            return type(given)(**{name: held[name] for name in names})
        promoted = copy.copy(given)
        vars(promoted).update(held)
        return promoted


def _arguments_held(law: Any) -> list[str]:
    """The names of the arguments from which one of torch's own laws was made, if it keeps them all."""
    if not (isinstance(law, Distribution) and type(law).__module__.startswith("torch.")):
        return []
    taken = [x for x in inspect.signature(type(law)).parameters.values() if x.name != "validate_args"]
    needed, either = [x.name for x in taken if x.default is not None], {x.name for x in taken if x.default is None}
    given = [name for name in vars(law) if name in either][:1]  # of probs and logits, say, the other is stored later
    return needed + given if vars(law).keys() >= set(needed) and (given or not either) else []
