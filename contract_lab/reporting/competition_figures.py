"""The figure of a competition: what each principal would earn from each contract of her own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from contract_lab.reporting.style import Line, footnote, panel_row


def principals_figure(title: str, lines: Sequence[Line], legend: bool = False) -> Figure:
    principals = [curve["principal"] for curve in max((curves for _, curves in lines), key=len)]
    figure, panels = panel_row(title, len(principals), legend=legend)
    for panel, principal in zip(panels, principals, strict=True):
        for style, curve in ((style, x) for style, curves in lines for x in curves if x["principal"] == principal):
            panel.plot(curve["t"], np.array(curve["u1"], dtype=float), **style)
            panel.plot(*curve["at"], "o", color=style["color"], markersize=4.5, zorder=3)
        panel.set(xlabel=f"own contract $t_{{{principal}}}$", ylabel=f"utility of principal {principal}")
    footnote(figure, ["Dot: her contract. The others keep theirs, and the agents respond."])
    return figure
