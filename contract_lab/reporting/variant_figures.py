"""The figures of hidden types and of scenarios: who gets what, the tariff, and what a wrong model costs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from contract_lab.core.pay_table import PRINTED_AS_ZERO, SOLVED_TO
from contract_lab.core.stored_format import Record
from contract_lab.core.variant_text import Breakdown, Columns, is_missing, names_of, varying
from contract_lab.reporting.style import COLOURS, Line, footnote, literal, name_ticks, panel_row, symbol

ITEM_PANELS, ACTION_PANELS = 3, 1  # entries that are drawn; the spreadsheet has the rest
NAMED_VARIANTS = 12  # up to which each has his name on the axis
BLUE, ORANGE = COLOURS(0.3), "#d95f02"  # told apart by colour-blind readers too
_U1 = "principal's utility $u_1$"


class _Axis(NamedTuple):
    """Where each variant stands in a row."""

    label: str
    places: np.ndarray
    is_trait: bool  # whether neighbours are alike, so that a line may join them
    names: list[str] | None

    @classmethod
    def of(cls, found: Breakdown) -> _Axis:
        traits, names = varying(found["params"]), names_of(found)
        is_named = found["labels"] is not None and len(names) <= NAMED_VARIANTS
        if traits and not _fills_a_plane(traits) and not is_named:
            *_, (name, values) = traits.items()
            return cls(symbol(name), _floats(values), True, None)
        return cls(found["noun"], np.arange(len(names)), False, names if len(names) <= NAMED_VARIANTS else None)

    def draw(self, panel: Axes, values: np.ndarray, colour: Any, **options: Any) -> None:
        order, line = np.argsort(self.places), "-" if self.is_trait else ""
        style = {"marker": "o", "markersize": _dot(len(values)), "linestyle": line, "color": colour} | options
        panel.plot(self.places[order], values[order], **style)

    def name(self, panel: Axes) -> None:
        panel.set_xlabel(self.label)
        if self.names is not None:
            name_ticks(panel, range(len(self.names)), self.names)
        elif not self.is_trait:
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))


def types_figure(title: str, record: Record) -> Figure | None:
    """Each type's item, action and rent: as lines along one trait, or as maps over two."""
    found = record.get("variants")
    if found is None or found["noun"] != "type":
        return None
    drawn, traits = _allocation(found), varying(found["params"])
    is_map = len(traits) == 2 and len(names_of(found)) > NAMED_VARIANTS / 2 and _fills_a_plane(traits)
    width, gap = (3.4, 0.95) if is_map else (2.9 if len(drawn) > 1 else 5.2, 0.85)
    figure, panels = panel_row(title, len(drawn), width=width, legend=False, gap=gap)
    left_out = ~np.array(found["results"]["served"])
    for panel, (name, values) in zip(panels, drawn.items(), strict=True):
        if is_map:
            _draw_map(panel, name, traits, _levels(values), left_out, found["bunches"])
        else:
            _draw_row(panel, name, _Axis.of(found), _levels(values), left_out, found["bunches"])
    bunched = "Orange: types who share an item" + (", joined by a line." if is_map else ".")
    footnote(figure, [bunched] * bool(found["bunches"]) + ["×: left out."] * bool(left_out.any()))
    return figure


def _allocation(found: Breakdown) -> Columns:
    """By the label of its axis."""
    items, results = list(found["t"].items()) if found["has_menu"] else [], found["results"]
    kept = items if len(items) <= ITEM_PANELS else [*items[: ITEM_PANELS - 1], items[-1]]
    drawn = {entry_label(name): values for name, values in [*kept, *list(found["a"].items())[:ACTION_PANELS]]}
    if not found["has_menu"]:
        drawn[_U1] = results["u1"]
    has_rents = not all(map(is_missing, results["rent"]))
    return drawn | ({"rent": results["rent"]} if has_rents else {"agent's utility $u_2$": results["u2"]})


def leading_columns(record: Record) -> Columns:
    """What a study's main figure shows of such a run: the first entry of a menu and the rent, or else u1."""
    if (found := record.get("variants")) is None or record["status"] != "converged":
        return {}
    if not found["has_menu"]:
        return {_U1: found["results"]["u1"]}
    first, *_, last = _allocation(found).items()
    return dict([first, last])


def draw_leading_columns(panels: Sequence[Axes], lines: Sequence[Line]) -> None:
    """Each line is a style and a record."""
    for style, record in lines:
        axis = _Axis.of(record["variants"])
        for panel, (name, values) in zip(panels, leading_columns(record).items(), strict=False):
            axis.draw(panel, without_rounding(values), style["color"])
            panel.set_ylabel(name)
            axis.name(panel)


def _fills_a_plane(traits: Columns) -> bool:
    """Traits that all rise or fall together are one."""
    *others, last = (_floats(values) for values in traits.values())
    steps = [np.diff(other[np.argsort(last)]) for other in others]
    return any(len(set(last)) < len(last) or not ((x >= 0).all() or (x <= 0).all()) for x in steps)


class _Levels(NamedTuple):
    values: np.ndarray
    names: list[str]  # of the values 0, 1 and so on, if they stand for labels


def _levels(values: list[Any]) -> _Levels:
    names = list(dict.fromkeys(x for x in values if isinstance(x, str)))
    return _Levels(without_rounding([names.index(x) if isinstance(x, str) else x for x in values]), names)


def without_rounding(values: list[Any]) -> np.ndarray:
    """Cut to the digits that a solve is sure of, so that no axis magnifies the rest into a trend."""
    numbers = _floats(values)
    size = np.abs(numbers[np.isfinite(numbers)]).max(initial=0.0)
    return np.round(numbers, -int(np.log10(SOLVED_TO * size))) if size > PRINTED_AS_ZERO else 0 * numbers


def entry_label(name: str) -> str:
    return "action $a$" if name == "a" else symbol(name)


def _draw_row(panel: Axes, name: str, axis: _Axis, levels: _Levels, left_out: np.ndarray, bunches: Any) -> None:
    values = np.where(left_out, np.nan, levels.values)
    axis.draw(panel, values, BLUE, **({"linestyle": ""} if levels.names else {}))
    for bunch in bunches:
        panel.plot(axis.places[bunch], values[bunch], "o", color=ORANGE, markersize=_dot(len(values)) + 0.6)
    on_the_axis: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "clip_on": False, "zorder": 3}
    panel.plot(axis.places[left_out], np.zeros(left_out.sum()), "x", color="0.3", markersize=5, **on_the_axis)
    if levels.names:
        panel.set_yticks(range(len(levels.names)), [literal(x, 7) for x in levels.names], fontsize=9)
        panel.set_ylim(-0.5, len(levels.names) - 0.5)
    elif left_out.all():
        panel.set_yticks([])
    panel.set_ylabel(name)
    axis.name(panel)


def _draw_map(panel: Axes, name: str, traits: Columns, levels: _Levels, left_out: np.ndarray, bunches: Any) -> None:
    x, y = (_floats(values) for values in traits.values())
    side = min(20.0, 105 / max(len(set(x)), len(set(y))) if _is_grid(x, y) else 45 / len(x) ** 0.5)  # points
    _coloured(panel, name, x[~left_out], y[~left_out], levels._replace(values=levels.values[~left_out]), "s", side)
    for bunch in bunches:
        path = np.array(bunch)[np.lexsort((y[bunch], x[bunch]))]
        panel.plot(x[path], y[path], "o-", color=ORANGE, markersize=min(3.5, side / 2.5), linewidth=0.7)
    panel.plot(x[left_out], y[left_out], "x", color="0.3", markersize=min(5.0, side * 0.7))
    panel.set(**dict(zip(("xlabel", "ylabel"), map(symbol, traits), strict=True)))
    panel.margins(0.04 + side / 280)
    panel.grid(False)


def _is_grid(x: np.ndarray, y: np.ndarray) -> bool:
    return len(set(x)) * len(set(y)) <= 2 * len(x)


def _coloured(panel: Axes, name: str, x: np.ndarray, y: np.ndarray, levels: _Levels, marker: str, side: float) -> None:
    """Marks whose colour is a value, with a bar that is titled by its name."""
    colours = COLOURS.resampled(max(2, len(levels.names))) if levels.names else COLOURS
    marks = panel.scatter(x, y, side**2, levels.values, marker=marker, cmap=colours, linewidths=0)
    bar = panel.figure.colorbar(marks, ax=panel, fraction=0.06, pad=0.04)
    if levels.names:
        bar.set_ticks(range(len(levels.names)), labels=[literal(x, 7) for x in levels.names])
    bar.ax.tick_params(labelsize=9)
    panel.set_title(name, fontsize=10, pad=2)


def tariff_figure(title: str, record: Record) -> Figure | None:
    """The payment against the quantity, and its slope. Two goods and a price are drawn as a map."""
    if (tariff := record.get("tariff")) is None or not any(record["variants"]["results"]["served"]):
        return None
    found, payment = record["variants"], symbol(tariff["payment"])
    items = {name: without_rounding(values) for name, values in found["t"].items()}
    traits = varying(found["params"])
    if len(items) == 3 and len(traits) == 2 and _fills_a_plane(traits):
        figure, (panel,) = panel_row(title, 1, width=3.9, legend=False, gap=1.0)
        paid = _Levels(items.pop(tariff["payment"]), [])
        x, y = items.values()
        _coloured(panel, payment, x, y, paid, "o", _dot(len(x)) + 1.5)
        panel.set(**dict(zip(("xlabel", "ylabel"), map(symbol, items), strict=True)))
        footnote(figure, ["Each dot is an item of the menu."])
        return figure
    drawn, notes = {payment: items[tariff["payment"]]}, ["Dots: the items."]
    is_tax = tariff["payment"] == "tax"
    if "marginal" in tariff:
        drawn["marginal tax rate" if is_tax else f"marginal {payment}"] = without_rounding(tariff["marginal"])
        notes.append("The margin is the slope of each type's indifference curve.")
    figure, panels = panel_row(title, len(drawn), width=3.3 if len(drawn) > 1 else 5.2, legend=False)
    quantity = items[tariff["quantity"]]
    for panel, (name, values) in zip(panels, drawn.items(), strict=True):
        order = np.lexsort((values, quantity))
        line = "-" if len(traits) == 1 or (name == payment and len(items) == 2) else ""
        panel.plot(quantity[order], values[order], f"o{line}", color=BLUE, markersize=_dot(len(values)))
        for bunch in found["bunches"]:
            panel.plot(quantity[bunch], values[bunch], "o", color=ORANGE, markersize=_dot(len(values)) + 0.6)
        panel.set(xlabel=symbol(tariff["quantity"]), ylabel=name)
    if is_tax and "marginal" in tariff:
        panels[-1].yaxis.set_major_formatter(lambda rate, _: f"{100 * rate:.6g}%".replace("-", "\N{MINUS SIGN}"))
    footnote(figure, notes + ["Orange: shared by several."] * bool(found["bunches"]))
    return figure


def scenarios_figure(title: str, record: Record) -> Figure | None:
    """u1 in each scenario, beside what the contract that trusts one model brings there."""
    found = record.get("variants")
    if found is None or found["noun"] != "scenario":
        return None
    axis, u1 = _Axis.of(found), without_rounding(found["results"]["u1"])
    figure, (panel,) = panel_row(title, 1, width=5.6)
    notes, dot = ["Dotted: the worst case."], _dot(len(u1))
    axis.draw(panel, u1, BLUE, label="robust", markersize=dot + 1.5)
    panel.axhline(u1.min(), color=BLUE, linewidth=0.9, linestyle=":")
    if trusting := record.get("trusting"):
        theirs, fails = without_rounding(trusting["u1"]), ~np.array(trusting["feasible"])
        axis.draw(
            panel,
            np.where(fails, np.nan, theirs),
            ORANGE,
            marker="D",
            markersize=dot - 0.5,
            label="trusting\none model",
        )
        panel.plot(axis.places[fails], theirs[fails], "x", color=ORANGE, markersize=dot + 1.5)
        notes += ["×: he would not sign it, or a constraint fails; drawn as if he signed."] * bool(fails.any())
    panel.set_ylabel(_U1)
    panel.legend(title="contract", loc="center left", bbox_to_anchor=(1.02, 0.5))
    axis.name(panel)
    _tick_by_traits(panel, axis, varying(found["params"]))
    footnote(figure, notes)
    return figure


def _tick_by_traits(panel: Axes, axis: _Axis, traits: Columns) -> None:
    """A few scenarios that have no names are told by their two parameters."""
    if len(traits) == 2 and axis.names == [str(row) for row in axis.places]:
        panel.set_xticks(axis.places, [f"{x:.3g}\n{y:.3g}" for x, y in zip(*traits.values(), strict=True)], fontsize=8)
        panel.set_xlabel("")
        names = "\n".join(literal(name.rpartition(".")[2], 11) for name in traits)
        panel.annotate(names, (0, 0), (-4, -7), "axes fraction", "offset points", ha="right", va="top", fontsize=8)


def _floats(values: list[Any]) -> np.ndarray:
    return np.array(values, dtype=float)


def _dot(count: int) -> float:
    """A marker's size in points."""
    return 4.0 if count <= 40 else 2.4 if count <= 200 else 1.2
