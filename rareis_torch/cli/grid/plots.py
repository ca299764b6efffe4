"""The summary's plots: one key along the axis, one as lines, and a panel for each setting of the rest."""

from __future__ import annotations

import math
import textwrap
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rareis_torch.cli.grid.runs import NAN
from rareis_torch.cli.grid.table import Grid, Row, as_number
from rareis_torch.io.files import replacing
from rareis_torch.report.figures import BLUE, GREY, INK, ORANGE, SIZE, log_axis, styled

MOST_PANELS = 12
_COLOURS = (BLUE, ORANGE, "#2e8b57", "#8a4fa3", "#b8930f", "#c2366f", "#2a9db5", GREY)
_MARKERS = "osD^v<>P"
_WIDE_RANGE = 30
_MOST_TICKS = 8
_LONGEST_LABEL = 24
_ERRORS = {"rmse": "Relative RMSE", "spread": "Relative spread", "stderr": "Relative standard error"}


@dataclass(frozen=True)
class Panel:
    """Rows that differ only in the keys `x` and `series`. `places` has each value of `x` on the axis."""

    title: str
    rows: list[Row]
    x: str
    series: str
    places: dict[str, float]
    is_numeric: bool
    lines: list[str]

    @property
    def plots(self) -> list[tuple[str, Callable[[Axes], None]]]:
        """Each with its caption."""
        value = f"Mean ± 1.96 × {'the spread' if self._has('spread') else 'the standard error'} of a run"
        error = next((name for name in _ERRORS if self._has(name)), "stderr")
        return [(value, self._draw_value), (_ERRORS[error], lambda axes: self._draw_error(axes, error))]

    def _has(self, figure: str) -> bool:
        return not any(row.figures[figure].is_nan() for row in self.rows)

    def _draw_value(self, axes: Axes) -> None:
        means = [row.figures["mean"] for row in self.rows]
        truths = [row.figures["truth"] for row in self.rows]
        sizes = [value for value in (*means, *truths) if value.is_normal()]
        # Powers of ten are drawn as such where floats end, or where the values span many of them.
        in_powers = bool(sizes) and min(sizes) > 0 and (min(sizes) < 1e-290 or max(sizes) > 1000 * min(sizes))

        def height(value: Decimal) -> float:
            return float(value) if not in_powers else float(value.log10()) if value.is_normal() else math.nan

        error = "spread" if self._has("spread") else "stderr"
        for number, rows, places in self._lines():
            middle = [row.figures["mean"] for row in rows]
            half = [Decimal("1.96") * row.figures[error] for row in rows]
            for place, mean, reach in zip(places, middle, half, strict=True):
                low = mean / 10 if in_powers and (mean - reach).is_signed() else mean - reach
                bar = [height(value) for value in (low, mean, mean + reach)]
                axes.plot([place] * 3, bar, color=_COLOURS[number], linewidth=1)
            self._draw_line(axes, number, places, map(height, middle))
        if any(not truth.is_nan() for truth in truths):
            places = [self.places[row.keys.get(self.x, "")] for row in self.rows]
            axes.plot(places, list(map(height, truths)), "_", color=INK, markersize=18, label="truth")
        self._finish(axes, "log₁₀ of the value" if in_powers else "Value")

    def _draw_error(self, axes: Axes, figure: str) -> None:
        def relative(row: Row) -> float:
            size = row.figures["truth" if figure == "rmse" else "mean"]
            error = float(row.figures[figure] / abs(size) if size.is_normal() else NAN)
            return error if 1e-290 < error < 1e290 else math.nan

        for number, rows, places in self._lines():
            self._draw_line(axes, number, places, map(relative, rows))
        if errors := [error for error in map(relative, self.rows) if not math.isnan(error)]:
            margin = 1.2 * (max(errors) / min(errors)) ** 0.05
            log_axis(axes.yaxis, min(errors) / margin, max(errors) * margin)
        self._finish(axes, _ERRORS[figure])

    def _lines(self) -> Iterable[tuple[int, list[Row], list[float]]]:
        for number, line in enumerate(self.lines):
            if rows := [row for row in self.rows if row.keys.get(self.series, "") == line]:
                aside = 0 if self.is_numeric else 0.5 * ((number + 0.5) / len(self.lines) - 0.5)
                yield number, rows, [self.places[row.keys.get(self.x, "")] + aside for row in rows]

    def _draw_line(self, axes: Axes, number: int, places: list[float], heights: Iterable[float]) -> None:
        # A legend leaves out a label that starts with an underscore.
        label = f" {_cut(self.lines[number])}" if self.series else None
        style = {"marker": _MARKERS[number], "markersize": 4, "linewidth": 1.3 if self.is_numeric else 0}
        axes.plot(places, list(heights), color=_COLOURS[number], label=label, **style)  # type: ignore[arg-type]

    def _finish(self, axes: Axes, height_name: str) -> None:
        low, high = min(self.places.values()), max(self.places.values())
        if not self.is_numeric:
            axes.set_xlim(low - 0.5, high + 0.5)
            labels = list(self.places)[:: math.ceil(len(self.places) / _MOST_TICKS)]
            width = max(44 // len(labels), 5)
            wrapped = ["\n".join(textwrap.wrap(_cut(label, 2 * width), width)[:2]) for label in labels]
            axes.set_xticks([self.places[label] for label in labels], wrapped, fontsize=8)
        elif low > 0 and (high > _WIDE_RANGE * low or self.x == "budget"):
            margin = (high / low) ** 0.06
            log_axis(axes.xaxis, low / margin, high * margin)
        axes.set(xlabel=_cut(self.x, 40), ylabel=height_name)
        if axes.get_legend_handles_labels()[0]:
            title = _cut(self.series) or None
            axes.legend(title=title, fontsize=8, title_fontsize=8, framealpha=0.7, edgecolor="none")


def panels_of(grid: Grid, x: str | None) -> list[Panel]:
    def is_numeric(key: str) -> bool:
        numbers = {as_number(value) for value in grid.varied[key]}
        return len(numbers) == len(grid.varied[key]) and None not in numbers

    if x is None:
        ranked = sorted(grid.varied, key=lambda k: (k != "budget", not is_numeric(k), -len(grid.varied[k])))
        # Two measures or two problems share no scale, so each gets a panel.
        x = next((key for key in ranked if key not in ("measure", "problem")), next(iter(ranked), ""))
    few = [
        key
        for key, values in grid.varied.items()
        if key not in (x, "measure", "problem") and len(values) <= len(_COLOURS)
    ]
    series = min(few, key=lambda key: not key.startswith(("estimator", "surrogate")), default="")
    numeric = bool(x) and is_numeric(x)
    drawn = [row for row in grid.rows if not row.figures["mean"].is_nan()]
    on_axis = {row.keys.get(x, "") for row in drawn}
    values = [value for value in grid.varied.get(x, [""]) if value in on_axis]
    places = {value: float(value) if numeric else k for k, value in enumerate(values)}
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in drawn:
        rest = (f"{key}={value}" for key, value in row.keys.items() if key not in (x, series))
        groups.setdefault((row.estimate, *rest), []).append(row)
    panels = []
    for (estimate, *settings), rows in groups.items():
        name = rows[0].description if len({row.description for row in rows}) == 1 else estimate
        lines = grid.varied.get(series, [""])
        panels.append(Panel(", ".join([name, *settings]), rows, x, series, places, numeric, lines))
    return panels


def write_picture(path: Path, panels: list[Panel]) -> None:
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(2.3 * SIZE[0], 1.15 * SIZE[1] * len(panels)), layout="constrained")
        for panel, pair in zip(panels, figure.subplots(len(panels), 2, squeeze=False), strict=True):
            for (caption, draw), axes in zip(panel.plots, pair, strict=True):
                draw(styled(axes))
                axes.set_title(f"{_cut(panel.title, 64)}\n{caption}", fontsize=9, color=INK, loc="left")
        with replacing(path) as temporary:
            figure.savefig(temporary, format="png", dpi=120)


def _cut(text: str, most: int = _LONGEST_LABEL) -> str:
    """Paths and keys tend to differ at their ends."""
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
