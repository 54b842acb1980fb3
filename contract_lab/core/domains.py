"""The sets in which actions and contracts live."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from contract_lab.core.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

SAME_VALUE = 1e-7  # relative; a target still names its action after a trip through float32
MAX_CHOICES = 1_000_000  # a solve compares each action that it tries with all the others
SMALL_BOX = 16  # entries up to which a box that has been checked is remembered
_KNOWN: dict[Any, dict[str, Any]] = {}
_SCALARS = {float, int, bool, str, type(None)}


def is_rounded(value: Any) -> bool:
    """Whether a number, array or tensor, or any in a list of them, has a floating type narrower than float64."""
    if isinstance(value, list | tuple):
        return not set(map(type, value)) <= _SCALARS and any(map(is_rounded, value))
    return hasattr(value, "dtype") and str(value.dtype).endswith(("float32", "float16"))


def as_array(value: Any, dtype: type = float) -> np.ndarray:
    """Numbers in any form. NumPy alone refuses a tensor that is bfloat16 or carries a derivative."""
    return np.asarray(value.detach().cpu().double() if hasattr(value, "detach") else value, dtype=dtype)


def _plain(*values: Any) -> tuple[Any, ...] | None:
    """The values as a key, if they are all numbers, text, flat lists of them or small arrays."""
    key: list[Any] = []
    for value in values:
        if type(value) in (list, tuple) and set(map(type, value)) <= _SCALARS:
            key.append(tuple(value))
        elif type(value) in _SCALARS:
            key.append(value)
        elif type(value) is np.ndarray and value.dtype == float and value.size <= SMALL_BOX:
            key.append((value.shape, value.tobytes()))
        else:
            return None
    return tuple(key)


@dataclass(frozen=True, eq=False, init=False)
class Box:
    """lower <= x <= upper, entry by entry.

    Args:
        lower: A number or an array, which may be infinite. The bounds give x its shape.
        upper: The same, at or above `lower`.
        shape: Of x, where the bounds are single numbers.
        scale: The size of a typical change in each entry. It steers the search of an open side.
        centre: A typical value of each entry, around which that search starts.
        search_lower: Marks lower bounds that limit the search and mean nothing in the model. An optimum on one is
            flagged.
        search_upper: The same for upper bounds.
        names: A label for each entry, for tables and figures.
    """

    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    centre: np.ndarray
    search_lower: np.ndarray
    search_upper: np.ndarray
    names: tuple[str, ...] | None
    rounded: bool  # whether its limits were given with fewer digits than float64
    holds_weights: ClassVar[bool] = False  # Whether the entries are a module's weights, whose values are the centre.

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
        object.__setattr__(self, "rounded", is_rounded([lower, upper]))
        for key, value in given.items():
            try:
                given[key] = as_array(value, bool if key.startswith("search") else float)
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
        if plain is not None and self.size <= SMALL_BOX and len(_KNOWN) < 1024:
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

    @property
    def structure(self) -> Hashable:
        """Equal for sets that differ in numbers alone."""
        return self.shape, self.projection

    def label(self, index: int, symbol: str) -> str:
        """The name of one entry of the flattened variable."""
        if self.names is not None:
            return self.names[index]
        return symbol if self.size == 1 else f"{symbol}[{index}]"


@dataclass(frozen=True, eq=False, init=False)
class Projected(Box):
    """A convex set, given by its Euclidean projection.

    Args:
        project: A differentiable torch function from one point to the nearest point of the set.
        shape: Of a point.
        scale: The size of a typical change in each entry. It steers the search of an open side.
        centre: A typical value of each entry, around which that search starts.
        names: A label for each entry, for tables and figures.
    """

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


@dataclass(frozen=True, eq=False, init=False)
class Choices(Box):
    """A finite set of actions.

    Args:
        values: A count n, for which `a` is an int64 scalar from 0 to n - 1; or an array, of which `a` is one row.
        labels: A name for each action, for certificates, tables and figures.
    """

    values: np.ndarray  # [count, *shape]
    indexed: bool
    labels: tuple[str, ...] | None

    def __init__(self, values: Any, *, labels: Sequence[str] | None = None) -> None:
        indexed = isinstance(values, int | np.integer) and not isinstance(values, bool)
        if (count := values if indexed else _length(values)) > MAX_CHOICES:
            cure = f"there may be at most {MAX_CHOICES:,} actions; use fewer, or a Box for a continuous action."
            raise InputError("Choices", count, cure)
        try:
            rows = np.arange(float(values)) if indexed else as_array(values).copy()
        except (TypeError, ValueError, RuntimeError):
            rows = np.array(np.nan)
        if not (rows.ndim and rows.size and np.isfinite(rows).all()):
            cure = "give the number of actions, at least 1, or an array of finite numbers with one row for each action."
            raise InputError("Choices", values, cure)
        if labels is not None and len(labels) != len(rows):
            raise InputError("Choices.labels", labels, f"give {len(rows)} labels, one for each action.")
        super().__init__(rows.min(0), rows.max(0))
        rows.flags.writeable = False
        object.__setattr__(self, "values", rows)
        object.__setattr__(self, "rounded", is_rounded(values))
        object.__setattr__(self, "indexed", indexed)
        object.__setattr__(self, "labels", None if labels is None else tuple(map(str, labels)))

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def structure(self) -> Hashable:
        return self.values.shape, self.indexed

    def position(self, action: Any, key: str = "target_action") -> int:
        """Of the action that has this value, or this label."""
        if isinstance(action, str) and action in (self.labels or ()):
            return (self.labels or ()).index(action)
        try:
            wanted = np.asarray(action, dtype=float).reshape(self.size)
        except (TypeError, ValueError):
            wanted = np.full(self.size, np.nan)
        distance = np.abs(self.values.reshape(self.count, -1) - wanted).max(1)
        if not distance.min() <= SAME_VALUE * np.abs(wanted).max():
            cure = f"a whole number from 0 to {self.count - 1}" if self.indexed else "one row of the Choices' values"
            raise InputError(key, action, f"give {cure}{', or its label' * bool(self.labels)}.")
        return int(distance.argmin())

    def name(self, position: int) -> str:
        """How one action is written."""
        if self.labels is not None:
            return self.labels[position]
        entries = ", ".join(f"{value:.6g}" for value in self.values[position].ravel())
        return f"a = [{entries}]" if self.shape else f"a = {entries}"


def _length(values: Any) -> int:
    """Without building an array, which a long range could not be."""
    return len(values) if isinstance(values, Sized) and getattr(values, "ndim", None) != 0 else 0


class NoAction(Box):
    """Solvers see one entry that is held at 0. The user's functions and the solution see an empty tensor."""


NO_ACTION = NoAction([0.0], [0.0])
