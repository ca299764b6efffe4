"""`Estimate.plot`: the report's plots and bars as one figure."""

from __future__ import annotations

import io
import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rareis_torch.report import plots
from rareis_torch.report.answers import Answer
from rareis_torch.report.content import Cell, Job, Panel, Section, clipped
from rareis_torch.report.figures import ORANGE, SIZE, styled
from rareis_torch.report.page import sections
from rareis_torch.result import Estimate
from rareis_torch.result.background import with_doubts

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class NotebookFigure(Figure):
    """A notebook shows a plain figure only once pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def overview(result: Estimate) -> Figure:
    with np.errstate(all="ignore"):
        panels = [
            panel for section in sections({"": result}, Job()) for panel in section.panels + _bars(section)
        ]
        n_rows = max(math.ceil(len(panels) / 2), 1)
        figure = NotebookFigure(figsize=(2.2 * SIZE[0], n_rows * SIZE[1] + 0.5), layout="constrained")
        for place, panel in enumerate(panels, 1):
            axes = styled(figure.add_subplot(n_rows, min(len(panels), 2), place))
            panel.draw(axes)
            axes.set_title(panel.title.rstrip("."), loc="left", fontsize=10, **_PLAIN)
    answer = Answer.of(result)
    figure.suptitle(
        f"{answer.title}: {answer.value}  (95% interval {answer.interval})", fontsize=12, **_PLAIN
    )
    if warnings := with_doubts(result.warnings, result.setup.facts):
        figure.supxlabel(f"Warning: {clipped(warnings[0], 120)}", color=ORANGE, fontsize=9, **_PLAIN)
    return figure


def _bars(section: Section) -> list[Panel]:
    panels = []
    for table in section.tables:
        if table.bars:
            firsts = [row[0] for row in table.rows[: len(table.bars)]]
            names = [clipped(name.text if isinstance(name, Cell) else name, 28) for name in firsts]
            draw = partial(plots.bars, names=names, found=table.bars, label=table.header[1])
            panels.append(Panel(section.title, "", draw))
    return panels
