"""A contract given as an `nn.Module`: its trainable parameters are the contract's entries."""

from __future__ import annotations

import copy
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from contract_lab.core.domains import Box
from contract_lab.core.errors import InputError
from contract_lab.core.lazy import torch

if TYPE_CHECKING:
    from torch import Tensor
    from torch.nn import Module


def is_module(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, torch.nn.Module)


@dataclass(frozen=True, eq=False, init=False)
class ModuleWeights(Box):
    """The open box of a module's weights, centred on their present values."""

    module: Module  # a float64 copy in evaluation mode
    holds_weights: ClassVar[bool] = True

    def __init__(self, module: Module) -> None:
        with torch.inference_mode(False):  # autograd cannot use a copy that is made in that mode
            own = copy.deepcopy(module).to("cpu", torch.float64).eval()
        if any(map(torch.nn.parameter.is_lazy, own.parameters())):
            raise InputError("contract", type(module).__name__, "its lazy layers have no weights yet; call it once.")
        weights = [weight.detach().flatten().numpy() for weight in _trainable(own)]
        if not weights:
            raise InputError(
                "contract", type(module).__name__, "give a module with parameters that require a gradient."
            )
        centre = np.concatenate(weights)
        if not np.isfinite(centre).all():
            raise InputError("contract", type(module).__name__, "its weights hold NaN or infinity; reset them.")
        super().__init__(-np.inf, np.inf, shape=centre.shape, centre=centre)
        object.__setattr__(self, "module", own)

    def holding(self, t: Tensor) -> Module:
        """A module that computes with the entries of `t`, and carries their derivatives."""
        weights = _trainable(self.module)
        parts = t.split([weight.numel() for weight in weights])
        views = {id(weight): part.reshape(weight.shape) for weight, part in zip(weights, parts, strict=True)}
        return _with_weights(self.module, views, t.device)

    def trained(self, t: Tensor) -> Module:
        """A module of its own, whose weights are `t`."""
        module = copy.deepcopy(self.module).to(t.device)
        torch.nn.utils.vector_to_parameters(t.detach().clone(), _trainable(module))
        return module


def _trainable(module: Module) -> list[Tensor]:
    return [weight for weight in module.parameters() if weight.requires_grad]


def _with_weights(module: Module, views: dict[int, Tensor], device: torch.device) -> Module:
    """A shallow copy of the tree. `functional_call` would swap weights in place, and serve only `forward`."""

    def swapped(tensors: dict[str, Any]) -> dict[str, Any]:
        return {
            name: x if x is None else views[id(x)] if id(x) in views else x.to(device) for name, x in tensors.items()
        }

    other = copy.copy(module)
    other._parameters, other._buffers = swapped(module._parameters), swapped(module._buffers)
    other._modules = {name: x if x is None else _with_weights(x, views, device) for name, x in module._modules.items()}
    return other


@dataclass(frozen=True)
class TakingModule:
    """A user's function, called with a module in place of its argument at `position`."""

    function: Callable[..., Any]
    weights: ModuleWeights
    position: int

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(getattr(self.function, "forward", self.function))

    def __call__(self, /, *args: Any, **params: Any) -> Any:
        given = (self.weights.holding(x) if place == self.position else x for place, x in enumerate(args))
        return self.function(*given, **params)


def taking_module(function: Any, weights: ModuleWeights, position: int = 1) -> Any:
    """`function` for a flat contract. Anything that is not a function is left as it is."""
    plain = function.function if isinstance(function, TakingModule) else function
    return TakingModule(plain, weights, position) if callable(plain) else plain
