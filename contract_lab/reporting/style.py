"""What every figure shares: type, colours, mathematical labels and legends."""

from __future__ import annotations

import copy
import io
import logging
import re
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

from contract_lab.reporting.grouping import Position, Study
from contract_lab.reporting.tables import shown

Line = tuple[dict[str, Any], Any]  # a style, and one stored curve

STYLE: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.titley": 1.0,  # placed at once, with no measuring of every tick
    "legend.fontsize": 10,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,  # embedded outlines, which journals require
    "savefig.dpi": 170,
    "text.usetex": False,
}
# Viridis is ordered and safe for colour-blind readers; its last tenth is too pale on white.
COLOURS = LinearSegmentedColormap.from_list("ordered", matplotlib.colormaps["viridis"]([x / 35 for x in range(32)]))
DASHES: Any = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MAX_LEGEND, MAX_LINES = 10, 60
PANEL_WIDTH, PANEL_HEIGHT, LEGEND_WIDTH = 2.9, 2.9, 1.5  # inches
LETTERS_PER_INCH = 13
_GREEK = ("alpha", "gamma", "lambda", "mu", "rho", "sigma", "tau", "theta", "ell")
_SYMBOLS = {name: f"\\{name}" for name in _GREEK} | {
    "sigma1": r"\sigma_1",
    "sigma2": r"\sigma_2",
    "a0": "a_0",
    "b1": "b_1",
    "b2": "b_2",
    "a_peer": r"a_\mathrm{peer}",
    "w_min": r"w_\mathrm{min}",
    "w_max": r"w_\mathrm{max}",
    "u_res": r"u_\mathrm{res}",
}


class StyledFigure(Figure):
    """Keeps the style when saved later, since ticks are made at drawing time, and shows itself in a notebook."""

    def savefig(self, *args: Any, **options: Any) -> None:
        with matplotlib.rc_context(STYLE):
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def remember_mathematics() -> None:
    """Matplotlib parses the same labels anew for every file. This patches it, so it is for a process of our own."""
    parse, parsed = MathTextParser.parse, {}  # type: ignore[var-annotated]

    def remembered(parser: MathTextParser, text: str, dpi: float = 72, prop: Any = None, **options: Any) -> Any:
        key = (*vars(parser).values(), text, dpi, copy.copy(prop), *options.items())
        if key not in parsed:
            parsed[key] = parse(parser, text, dpi, prop, **options)
        return parsed[key]

    MathTextParser.parse = remembered  # type: ignore[method-assign,assignment]


def literal(text: str, limit: int = 60) -> str:
    """Users' text, cut to length, that matplotlib will not read as mathematics."""
    text = re.sub(r"[\x00-\x1f\x7f]", " ", text)
    return (
        (text if len(text) <= limit else text[: limit - 1] + "…")
        .replace("\\", "\N{REVERSE SOLIDUS OPERATOR}")
        .replace("$", r"\$")
    )


def symbol(name: str) -> str:
    short = name.rpartition(".")[2]
    if short in _SYMBOLS or re.fullmatch(r"[A-Za-z]", short):
        return f"${_SYMBOLS.get(short, short)}$"
    return literal(name, 24)


def axis_title(axis: Sequence[str]) -> str:
    return ", ".join(map(symbol, axis))


def position_label(position: Sequence[Position]) -> str:
    values = [f"{x:.4g}" if isinstance(x, float) else shown(x) for along in position for x in along]
    return (
        literal(", ".join(values), 28).replace("-", "\N{MINUS SIGN}")
        if all(isinstance(x, int | float) for along in position for x in along)
        else literal(", ".join(values), 28)
    )


def name_ticks(panel: Any, positions: Sequence[int], names: Sequence[str]) -> None:
    """A name under each position, cut and slanted if the panel is too narrow for them all."""
    room = LETTERS_PER_INCH * panel.get_position().width * panel.figure.get_figwidth() / len(names)
    if max(map(len, names)) <= room:
        panel.set_xticks(positions, [literal(name) for name in names])
    else:
        slanted = {"rotation": 25, "ha": "right", "rotation_mode": "anchor", "fontsize": 8}
        panel.set_xticks(positions, [literal(name, 14) for name in names], **slanted)
        panel.xaxis.label.set_visible(False)  # the names take its room
    panel.set_xlim(min(positions) - 0.5, max(positions) + 0.5)


def spread_indices(length: int, count: int) -> list[int]:
    """Up to `count` evenly spaced indices, with both ends."""
    return sorted({round(k * (length - 1) / (count - 1)) for k in range(count)})


class Palette:
    """A colour for each position of a study, in order, and a dash for each variant."""

    def __init__(self, study: Study) -> None:
        self.study, cells = study, study.cells()
        positions = list(dict.fromkeys(position for _, position in cells))
        self.total = len(positions)
        if len(positions) > MAX_LINES:
            positions = [positions[k] for k in spread_indices(len(positions), MAX_LINES)]
        self.colours = {x: COLOURS(k / max(1, len(positions) - 1)) for k, x in enumerate(positions)}
        self.dashes = {name: DASHES[k % len(DASHES)] for k, name in enumerate(dict.fromkeys(study.variants))}
        self.lines = [
            ({"color": self.colours[position], "linestyle": self.dashes[variant]}, runs)
            for (variant, position), runs in cells.items()
            if position in self.colours
        ]

    def curves(self, kind: str) -> list[Line]:
        """The stored curves of one kind, from each position's first seed."""
        return [(style, curve) for style, runs in self.lines if (curve := runs[0].history.get("curves", {}).get(kind))]

    def add_legend(self, figure: Figure) -> None:
        title = axis_title([name for axis in self.study.axes for name in axis])
        left = 1 - (LEGEND_WIDTH - 0.05) / figure.get_figwidth()
        positions = list(self.colours)
        if len(positions) > MAX_LEGEND:
            place = figure.add_axes((left + 0.15 / figure.get_figwidth(), 0.22, 0.12 / figure.get_figwidth(), 0.56))
            bar = figure.colorbar(ScalarMappable(Normalize(0, len(positions) - 1), COLOURS), cax=place)
            ticks = spread_indices(len(positions), 5)
            bar.set_ticks(ticks, labels=[position_label(positions[k]) for k in ticks])
            place.set_title(title)
        elif self.study.axes:
            handles = [Line2D([], [], color=colour, linewidth=2) for colour in self.colours.values()]
            labels = [position_label(position) for position in positions]
            figure.legend(
                handles, labels, title=title, loc="center left", bbox_to_anchor=(left, 0.53), labelspacing=0.25
            )
        self.add_variants(figure)

    def add_variants(self, figure: Figure) -> None:
        if len(self.dashes) > 1:
            handles = [Line2D([], [], color="0.2", linestyle=dash) for dash in self.dashes.values()]
            figure.legend(
                handles, [literal(name) for name in self.dashes], loc="upper right", ncols=3, borderaxespad=0.2
            )


def panel_row(
    title: str, count: int, *, width: float = PANEL_WIDTH, legend: bool = True, gap: float = 0.85
) -> tuple[Figure, Any]:
    """Margins are set in inches: a layout engine would triple the time that a figure takes."""
    total = count * width + (LEGEND_WIDTH if legend else gap - 0.6)
    figure = StyledFigure(figsize=(total, PANEL_HEIGHT))
    margins = {"left": 0.8 / total, "right": (count * width - 0.05) / total, "bottom": 0.24, "top": 0.86}
    panels = figure.subplots(1, count, squeeze=False, gridspec_kw=margins | {"wspace": gap / (width - gap)})[0]
    figure.text(0.1 / total, 0.975, literal(title), va="top", fontweight="bold")
    return figure, panels


def footnote(figure: Figure, notes: Sequence[str]) -> None:
    if notes:
        figure.text(0.1 / figure.get_figwidth(), 0.015, "  ".join(dict.fromkeys(notes)), fontsize=9, color="0.3")


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # or Hydra's default logging lists every glyph
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, metadata={"CreationDate": None} if kind == "pdf" else None)
    return buffer.getvalue()
