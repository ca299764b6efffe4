"""The plots. Each draws on the axes that it is given, for the page and for `Estimate.plot` alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rareis_torch.analysis.calls import Quantity
from rareis_torch.analysis.curves import Curve
from rareis_torch.report.figures import BLUE, GREY, INK, ORANGE, log_axis, short

_BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
_LEGEND: dict[str, Any] = {"fontsize": 8.5, "frameon": False, "labelcolor": INK}
_MARK: dict[str, Any] = {"color": ORANGE, "marker": "o", "linestyle": "none", "markersize": 5.5, "zorder": 4}


class Mark(NamedTuple):
    loss: float
    probability: float
    label: str


def exceedance(
    axes: Axes, curve: Curve, marks: Sequence[Mark], shown: tuple[float, float], has_atoms: bool, label: str
) -> None:
    _curve(axes, curve.at, curve, "post" if has_atoms else None)
    log_axis(axes.yaxis, *shown)
    _loss_axis(axes.xaxis, curve.at)
    _marks(axes, [(loss, tail, label) for loss, tail, label in sorted(marks, reverse=True)], -1)
    axes.set(xlabel=label, ylabel="Probability of a larger loss")


def value_at_risk(axes: Axes, tails: np.ndarray, curve: Curve, marks: Sequence[Mark], label: str) -> None:
    _curve(axes, tails, curve)
    log_axis(axes.xaxis, tails.min() / 1.5, tails.max() * 1.2, most_ticks=4)
    axes.invert_xaxis()
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda tail, _: f"{100 - 100 * tail:.8g}%" if tail > 5e-7 else f"1−{short(tail)}")
    )
    _loss_axis(axes.yaxis, curve.value[np.isfinite(curve.value)])
    _marks(axes, [(tail, loss, label) for loss, tail, label in sorted(marks, reverse=True)], 1)
    axes.set(xlabel="Level", ylabel=label)


def _marks(axes: Axes, points: list[tuple[float, float, str]], rise: int) -> None:
    """Labels go to either side of the line in turn. `rise` is 1 if it rises, and -1 if it falls."""
    axes.plot([x for x, _, _ in points], [y for _, y, _ in points], **_MARK)
    axes.autoscale_view()
    last_side = 0
    for place, (x, y, label) in enumerate(points):
        across = axes.transAxes.inverted().transform(axes.transData.transform((x, y)))[0]
        side = -1 if across > 0.78 or (place % 2 and across > 0.25) else 1
        # Near an edge two labels share a side, and the second moves up a line.
        lift, last_side = 9 * (side == last_side), side
        axes.annotate(
            label,
            (x, y),
            (7 * side, lift - 3 * side * rise),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="top" if side == rise else "bottom",
            color=ORANGE,
            fontsize=8.5,
        )


def _curve(axes: Axes, x: np.ndarray, curve: Curve, step: Any = None) -> None:
    """Solid and with its band where it is reached. Elsewhere a band would claim too much."""
    style = "default" if step is None else f"steps-{step}"
    axes.plot(x, curve.value, color=GREY, linewidth=1, linestyle=(0, (2, 2)), drawstyle=style)
    axes.plot(x, np.where(curve.reached, curve.value, np.nan), color=BLUE, linewidth=1.6, drawstyle=style)
    axes.fill_between(x, curve.low, curve.high, where=curve.reached.tolist(), step=step, **_BAND)


def _loss_axis(axis: Any, losses: np.ndarray) -> None:
    if len(losses) and losses.min() > 0 and losses.max() > 10 * np.median(losses):
        log_axis(axis, losses.min() / 1.2, losses.max() * 1.2)


def errors(
    axes: Axes, calls: np.ndarray, margins: np.ndarray, crude: float | None, unit: str, label: str
) -> None:
    """Half-widths `(k,)` of the interval, and crude Monte Carlo's `crude` at the last of the `calls`."""
    span = np.array([min(calls[0] / 1.1, calls[-1] / 3), calls[-1] * 1.15])
    shown = margins[np.isfinite(margins) & (margins > 0)]
    if crude is not None:
        line = crude * np.sqrt(calls[-1] / span)
        axes.plot(span, line, color=ORANGE, linewidth=1.4, linestyle=(0, (5, 2)), label="Crude Monte Carlo")
        shown = np.append(shown, line)
    axes.plot(calls, margins, color=BLUE, linewidth=1.6, marker="o", markersize=4, label="This run")
    log_axis(axes.xaxis, *span)
    # The room below is for the legend.
    log_axis(axes.yaxis, shown.min() / 2 / (shown.max() / shown.min()) ** 0.25, shown.max() * 1.5)
    axes.set(xlabel=unit.capitalize(), ylabel=label)
    axes.legend(loc="lower left", ncols=2, **_LEGEND)


def settling(axes: Axes, calls: np.ndarray, offsets: np.ndarray, unit: str, label: str) -> None:
    """`offsets` `(3, k)` are the value and its interval, less the final value."""
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.fill_between(calls, offsets[1], offsets[2], **_BAND)
    axes.plot(calls, offsets[0], color=BLUE, linewidth=1.6, marker="o", markersize=4)
    axes.set(xlabel=unit.capitalize(), ylabel=label)


def forecasts(axes: Axes, predicted: np.ndarray, loss: np.ndarray, in_tail: np.ndarray) -> None:
    for chosen, color, label in ((~in_tail, GREY, "Outside the tail"), (in_tail, BLUE, "In the tail")):
        axes.plot(
            predicted[chosen], loss[chosen], ".", color=color, markersize=4, alpha=0.6, mew=0, label=label
        )
    low, most, high = np.quantile(np.append(loss, predicted), [0.005, 0.8, 0.995])
    # A heavy tail would crowd nearly all the dots into one corner.
    high = min(high, low + 3 * (most - low)) if most > low else high
    ends = np.array([low, high]) + (high - low or 1) * np.array([-0.05, 0.05])
    axes.plot(ends, ends, color=ORANGE, linewidth=0.8, zorder=1)
    axes.set(xlim=ends, ylim=ends, xlabel="Surrogate's forecast", ylabel="True loss")
    axes.legend(loc="upper left", markerscale=2, handletextpad=0.1, **_LEGEND)


def tail_path(axes: Axes, mean: np.ndarray, typical: np.ndarray) -> None:
    """Cumulative normal scores: their `mean` `(steps,)`, and `typical` paths `(k, steps)`."""
    steps = np.arange(len(mean) + 1)
    width = 1.96 * steps**0.5
    axes.fill_between(steps, -width, width, color=GREY, alpha=0.15, linewidth=0, label="95% of all paths")
    lines = axes.plot(steps, np.pad(typical, ((0, 0), (1, 0))).T, color=BLUE, alpha=0.35, linewidth=0.8)
    lines[0].set_label("Calls in the tail")
    axes.plot(steps, np.append(0, mean), color=ORANGE, linewidth=2, label="Mean in the tail")
    axes.legend(loc="lower left" if mean[-1] < 0 else "upper left", **_LEGEND)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Step", ylabel="Sum of the normal scores", xlim=(0, len(mean)))


def worst_case(axes: Axes, curve: dict[str, list[float]], value: float) -> None:
    axes.fill_between(curve["radius"], curve["low"], curve["high"], **_BAND)
    axes.plot(curve["radius"], curve["value"], color=BLUE, linewidth=1.6)
    axes.plot(
        [r for r, v in zip(curve["radius"], curve["value"], strict=True) if v == value][:1] or [np.nan],
        [value],
        **_MARK,
    )
    log_axis(axes.xaxis, curve["radius"][0] / 1.1, curve["radius"][-1] * 1.1)
    log_axis(axes.yaxis, min(curve["value"]) / 1.5, max(curve["value"]) * 1.5)
    axes.set(xlabel="Radius", ylabel="Worst-case probability")


def by_radius(axes: Axes, curve: dict[str, list[float]], radius: float, label: str) -> None:
    """A model's worst case, from its nominal value at radius 0."""
    axes.fill_between(
        curve["radius"],
        curve["low"],
        np.minimum(curve["high"], 1e300),
        where=np.isfinite(curve["high"]).tolist(),
        **_BAND,
    )
    axes.plot(curve["radius"], curve["value"], color=BLUE, linewidth=1.6, marker="o", markersize=4)
    axes.plot(radius, curve["value"][curve["radius"].index(radius)], **_MARK)
    axes.set(xlabel="Radius", ylabel=label)


def tornado(axes: Axes, names: Sequence[str], effects: Sequence[Quantity], label: str) -> None:
    """Each of the `effects` is that of a rise. A fall has the opposite one."""
    places, values = np.arange(len(names)), np.array([effect.value for effect in effects])
    axes.barh(places, values, color=ORANGE, alpha=0.7, height=0.6, label="Up")
    axes.barh(places, -values, color=BLUE, alpha=0.55, height=0.6, label="Down")
    axes.hlines(places, *np.array([effect.ci for effect in effects]).T, color=INK, linewidth=1.2)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(places, names, parse_math=False, usetex=False)
    # Room for the names, in a figure whose margins are fixed.
    box = axes.get_position()
    if axes.figure.get_layout_engine() is None:  # type: ignore[union-attr]
        axes.set_position((0.4, box.y0, box.x1 - 0.4, box.height))
    axes.set(ylim=(max(len(names), 4) + 0.3, -0.5), xlabel=label)
    axes.grid(False, axis="y")
    axes.legend(loc="lower center", ncols=2, borderaxespad=0, **_LEGEND)


def profile(axes: Axes, step: int, scores: Sequence[float]) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.vlines(1 + step * np.arange(len(scores)), 0, scores, color=BLUE, linewidth=min(150 / len(scores), 8))
    axes.set(xlabel="Input number", ylabel="Deviations from the mean")


def split(axes: Axes, rows: Sequence[dict[str, Any]], label: str) -> None:
    _probabilities(axes, range(len(rows)), rows)
    step = -(-sum(len(row["label"]) + 1 for row in rows) // 40)
    axes.set_xticks(range(0, len(rows), step), [row["label"] for row in rows[::step]])
    axes.set(xlim=(-0.5, len(rows) - 0.5), xlabel=label, ylabel="Probability")


def decay(axes: Axes, threshold: float, value: float, rate: float) -> None:
    thresholds = threshold + np.array([-1, 1]) * min(0.4 * threshold, 10 / rate)
    line = value * np.exp(rate * (threshold - thresholds))
    axes.plot(thresholds, line, color=BLUE, linewidth=1.4, linestyle=(0, (5, 2)))
    axes.plot(threshold, value, **_MARK)
    log_axis(axes.yaxis, line[1] / 1.5, min(line[0] * 1.5, 1))
    axes.set(xlabel="Threshold", ylabel="Probability of a wrong exit")


def probes(axes: Axes, rows: Sequence[dict[str, Any]], threshold: float, target: float) -> None:
    axes.axhline(target, color=ORANGE, linewidth=0.9)
    axes.axvline(threshold, color=ORANGE, linewidth=0.9)
    _probabilities(axes, [row["threshold"] for row in rows], rows)
    axes.set(xlabel="Threshold", ylabel="Probability of a wrong exit")


def _probabilities(axes: Axes, x: Sequence[float], rows: Sequence[dict[str, Any]]) -> None:
    value, low, high = np.array([[row[key] for row in rows] for key in ("value", "low", "high")])
    axes.vlines(x, low, high, color=BLUE, linewidth=1.2)
    axes.plot(x, value, "o", color=BLUE, markersize=5)
    log_axis(axes.yaxis, value.min() / 3, min(value.max() * 3, 1.5))


def tail_fit(axes: Axes, observed: dict[str, Any], fitted: dict[str, Any]) -> None:
    (x, survival), (fit_x, fit_survival) = (_far_end_kept(points) for points in (observed, fitted))
    axes.plot(x, survival, ".", color=BLUE, markersize=5, mew=0, label="Observed")
    axes.plot(fit_x, fit_survival, color=ORANGE, linewidth=1.4, label="Fitted")
    log_axis(axes.yaxis, survival.min() / 3, min(survival.max() * 1.5, 1.2))
    # Returns pass through 0, so that their least value above it is an accident.
    if 0 < 10 * x.min() < x.max() and np.median(x) < 100 * x.min():
        log_axis(axes.xaxis, x.min() / 1.2, x.max() * 1.5)
    axes.set(xlabel="Value", ylabel="Share of larger values")
    axes.legend(loc="upper right", **_LEGEND)


def _far_end_kept(points: dict[str, Any]) -> np.ndarray:
    """At most 200 points `(2, k)`, all of the rarest among them."""
    pairs = np.array([points["x"], points["survival"]], float)
    pairs = pairs[:, np.isfinite(pairs).all(0) & (pairs[1] > 0)]
    pairs = pairs[:, np.argsort(pairs[1], kind="stable")]
    return pairs[:, np.unique(np.geomspace(1, pairs.shape[1], 200).round().astype(int) - 1)]


def bars(axes: Axes, names: Sequence[str], found: Sequence[Quantity], label: str) -> None:
    places = np.arange(len(names))
    axes.barh(places, [bar.value for bar in found], color=BLUE, alpha=0.55, height=0.6)
    axes.hlines(places, *np.array([bar.ci for bar in found]).T, color=INK, linewidth=1.2)
    # Names are the user's own, and a dollar sign in one is no formula.
    axes.set_yticks(places, names, parse_math=False, usetex=False)
    axes.set(ylim=(max(len(names), 4) - 0.5, -0.5), xlabel=label)
    axes.grid(False, axis="y")
