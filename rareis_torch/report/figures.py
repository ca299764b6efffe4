"""Matplotlib figures in the page's style, as inline SVG. Neither pyplot nor a backend is touched."""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from rareis_torch.report.content import power_of_ten

BLUE, ORANGE, GREY, INK, RULE = "#1f5a96", "#c2571a", "#7b8794", "#1c2733", "#e3e8ee"
# Narrow enough to be read unscaled on a phone. A wide page shows two side by side.
SIZE = (4.3, 3.0)
_MARGINS = (0.17, 0.16, 0.79, 0.81)
_SETTINGS = {
    "svg.fonttype": "none",
    "svg.hashsalt": "rareis",
    "text.parse_math": False,
    "font.sans-serif": ["DejaVu Sans"],
}


def inline_svg(draw: Callable[[Axes], Any], label: str, size: tuple[float, float] = SIZE) -> Markup:
    """What `draw` puts on one pair of axes, as an `<svg>` element. `label` is read out in its place.

    The margins are fixed, since a layout engine would take most of the time. All text stays plain text.
    """
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | _SETTINGS), warnings.catch_warnings():  # type: ignore[arg-type]
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure, text = Figure(figsize=size), io.StringIO()
        draw(styled(figure.add_axes(_MARGINS)))
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    opening, body = text.getvalue().partition("<svg")[2].split(">", 1)
    # Names of groups would repeat from figure to figure, and the style would apply to the whole page.
    body = re.sub(r'(?<=<g) id="[^"]*"|<style.*?</style>', "", body, flags=re.S)
    box = re.findall(r'viewBox="([^"]*)"', opening)[0]
    return Markup('<svg viewBox="{}" role="img" aria-label="{}">{}').format(box, label, Markup(body))


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(length=0, labelsize=9, labelcolor=INK, pad=4)
    axes.grid(color=RULE, linewidth=0.7)
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set(size=9.5, color=INK)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        axis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))
    return axes


def log_axis(axis: Axis, low: float, high: float, most_ticks: int = 6) -> None:
    """Show from `low` to `high` on a log scale, with a few plain labels: typeset powers are slow to draw."""
    low, high = (low, high) if high > 1.5 * low else (low / 1.3, high * 1.3)
    axis.axes.set(**{f"{axis.axis_name}scale": "log", f"{axis.axis_name}lim": (low, high)})  # type: ignore[attr-defined]
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    for leads in ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 4, 5, 7)):
        ticks = [lead * 10.0**power for power in range(first, min(last, 307) + 1) for lead in leads]
        ticks = [tick for tick in ticks if low <= tick <= high]
        if len(ticks) >= 3:
            break
    axis.set_major_locator(FixedLocator(ticks[:: -max(math.ceil(len(ticks) / most_ticks), 1)]))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))


def short(value: float) -> str:
    """A tick's label."""
    size = abs(value)
    if size == 0 or 1e-3 <= size < 1e5:
        return f"{value:z,.9g}".replace("-", "−")
    for unit, suffix in ((1e3, "k"), (1e6, "M"), (1e9, "bn")):
        if unit <= size < 1000 * unit:
            return f"{value / unit:.7g}{suffix}".replace("-", "−")
    lead, power = f"{value:.5e}".split("e")
    factor = "" if float(lead) == 1 else f"{float(lead):g}×".replace("-", "−")
    return f"{factor}{power_of_ten(int(power))}"
