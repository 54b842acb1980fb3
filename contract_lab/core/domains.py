"""The sets in which actions and contracts live."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from contract_lab.core.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

_KNOWN: dict[Any, dict[str, Any]] = {}
_SCALARS = {float, int, bool, str, type(None)}


def _plain(*values: Any) -> tuple[Any, ...] | None:
    """The values as a key, if they are all numbers, text or flat lists of them."""
    key = []
    for value in values:
        if type(value) in (list, tuple) and set(map(type, value)) <= _SCALARS:
            key.append(tuple(value))
        elif type(value) in _SCALARS:
            key.append(value)
        else:
            return None
    return tuple(key)


@dataclass(frozen=True, eq=False, init=False)
class Box:
    """lower <= x <= upper, entry by entry. The bounds give x its shape, and may be infinite.

    `scale` is the size of a typical change in each entry and `centre` a typical value: they steer the search of an
    unbounded box. `search_lower` and `search_upper` mark bounds that limit the search and mean nothing in the model;
    an optimum on one is flagged.
    """

    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    centre: np.ndarray
    search_lower: np.ndarray
    search_upper: np.ndarray
    names: tuple[str, ...] | None

    def __init__(
        self,
        lower: Any,
        upper: Any,
        *,
        shape: Sequence[int] | None = None,
        scale: Any = 1.0,
        centre: Any = 0.0,
        search_lower: Any = False,
        search_upper: Any = False,
        names: Sequence[str] | None = None,
    ) -> None:
        given = {"lower": lower, "upper": upper, "scale": scale, "centre": centre}
        given |= {"search_lower": search_lower, "search_upper": search_upper}
        # A sweep states the same small box at thousands of points.
        plain = _plain(*given.values(), shape, names)
        if plain in _KNOWN:
            vars(self).update(_KNOWN[plain])
            return
        for key, value in given.items():
            try:
                given[key] = np.asarray(value, dtype=bool if key.startswith("search") else float)
            except (TypeError, ValueError):
                raise InputError(f"Box.{key}", value, "give a number, or a list or array of numbers.") from None
        if shape is None:
            shape = max(given["lower"].shape, given["upper"].shape, key=len)
        for key, array in given.items():
            if array.ndim and array.shape != tuple(shape):
                raise InputError(f"Box.{key}", array.tolist(), f"give one number, or an array of shape {tuple(shape)}.")
            object.__setattr__(self, key, np.broadcast_to(array.copy(), shape))  # read-only, and no larger than given
        object.__setattr__(self, "names", None if names is None else tuple(names))
        self._check()
        if plain is not None and self.size <= 16 and len(_KNOWN) < 1024:
            _KNOWN[plain] = dict(vars(self))

    def _check(self) -> None:
        if not (self.size and ((self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)).all()):
            cure = "each lower bound must be a number no larger than its upper bound (use inf for no bound)."
            raise InputError("Box", (self.lower.tolist(), self.upper.tolist()), cure)
        if not ((self.scale > 0) & np.isfinite(self.scale + self.centre)).all():
            raise InputError("Box.scale", self.scale.tolist(), "give a positive scale and a finite centre.")
        if self.names is not None and len(self.names) != self.size:
            raise InputError("Box.names", self.names, f"give {self.size} names, one for each entry.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lower.shape

    @property
    def size(self) -> int:
        return self.lower.size

    @property
    def projection(self) -> Callable[[Tensor], Tensor] | None:
        """None for a plain box."""
        return None

    def label(self, index: int, symbol: str) -> str:
        """The name of one entry of the flattened variable."""
        if self.names is not None:
            return self.names[index]
        return symbol if self.size == 1 else f"{symbol}[{index}]"


@dataclass(frozen=True, eq=False, init=False)
class Projected(Box):
    """A convex set, given by its Euclidean projection: a differentiable torch function of one point."""

    project: Callable[[Tensor], Tensor]

    def __init__(
        self,
        project: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        *,
        scale: Any = 1.0,
        centre: Any = 0.0,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(-np.inf, np.inf, shape=shape, scale=scale, centre=centre, names=names)
        object.__setattr__(self, "project", project)

    @property
    def projection(self) -> Callable[[Tensor], Tensor]:
        return self.project
