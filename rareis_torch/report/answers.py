"""Each answer in plain words, for the head of the page and for a notebook."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

from rareis_torch._utils import formatting
from rareis_torch.analysis.calls import Quantity
from rareis_torch.likelihood_ratio.stratum_weights import is_full_run
from rareis_torch.measures import Exceedance, ExpectedShortfall, RangeValueAtRisk, ValueAtRisk
from rareis_torch.measures.base import QuantileMeasure
from rareis_torch.report.content import (
    Cell,
    clipped,
    money,
    number,
    percent,
    quantity,
    typeset,
    with_interval,
)
from rareis_torch.report.shell import rendered
from rareis_torch.result import Estimate
from rareis_torch.result.background import with_doubts
from rareis_torch.result.solvency import own_funds, solvency_ratio

_WITHOUT_MODEL = {
    "Probability": ("Probability of the event", "The chance that the inputs fall in the event."),
    "Expectation": ("Expected payoff", "The mean payoff, counted as 0 outside the event."),
    "WrongExit": ("Probability of a wrong exit", "The chance that the walk stops in a wrong region."),
}


@dataclass(frozen=True)
class Answer:
    """`fit` is the interval for the error of fitting to data, and `beside` has further figures by name."""

    title: str
    meaning: str
    value: str
    interval: str
    margin: str
    fit: str
    beside: list[tuple[str, Cell]]
    currency: str = ""
    is_exact: bool = False

    @classmethod
    def of(
        cls, result: Estimate, name: str = "", extra: dict[str, Any] | None = None, currency: str = ""
    ) -> Answer:
        """`currency` is that of the loss. The answer bears it only if it is an amount."""
        extra, (title, meaning) = extra or {}, described(result, currency)
        own = currency if is_amount(result) else ""
        if name and not _is_generic(name, result.nominal):
            title = f"{clipped(name)}: {title}"
        if (
            result.log_value is not None
            and 1e-15 < result.value < 0.1
            and "Expectation" not in result.measure
        ):
            meaning += f" That is about 1 in {typeset(formatting.count(1 / result.value))}."
        if "changed" in result.diagnostics:
            changed = clipped(formatting.listed(result.diagnostics["changed"]), 300) or "nothing"
            meaning += f" This is a what-if, with {changed} changed."
        value, low, high = map(
            typeset, formatting.of_answer(result.value, result.ci, result.log_value, result.log_ci)
        )
        if result.ci == (result.value, result.value) and is_amount(result):
            value = low = high = number(result.value, 6)
        value = "Unbounded" if math.isinf(result.value) else value
        reach, fit = max(result.value - result.ci[0], result.ci[1] - result.value), ""
        margin = (
            f"±{number(100 * reach / abs(result.value), 2)}%"
            if 1e-9 * abs(result.value) < reach < abs(result.value) / 2
            else ""
        )
        if result.value - result.ci[0] < 1e-6 * reach:
            margin = margin.replace("±", "up to +")
        if extra.get("fit_error"):
            fit = money(_range(extra["fit_error"]), own)
        beside = _beside(result, extra, own) + _solvency(result, currency)
        interval, shown = money(f"{low} to {high}", own), own if math.isfinite(result.value) else ""
        return cls(title, meaning, value, interval, margin, fit, beside, shown, is_full_run(result.sample))


def is_amount(result: Estimate) -> bool:
    """Whether the answer is in the units of the loss. A user's own kind of measure may be in any."""
    kind = result.measure.partition("(")[0]
    return isinstance(result.nominal.setup.measure, QuantileMeasure) or kind in ("Distortion", "Expectation")


def described(result: Estimate, currency: str = "") -> tuple[str, str]:
    """A title for the measure, and a sentence on what it means."""
    measure = result.setup.measure
    if result.is_worst_case:
        title, meaning = described(result.nominal, currency)
        return (
            f"Worst case: {title[0].lower()}{title[1:]}",
            f"{meaning} This is the largest value found for inputs within a Wasserstein distance of "
            f"{result.diagnostics['radius']:g} from their own distribution, and a lower bound on the worst "
            "case.",
        )
    if isinstance(measure, Exceedance):
        if measure.threshold == 0 and result.setup.facts.get("output") == "limit_state":
            falls = "is 0 or less" if measure.inclusive else "falls below 0"
            return "Probability of failure", f"The chance that the limit state {falls}."
        threshold = money(typeset(f"{measure.threshold:,.12g}"), currency)
        if measure.inclusive:
            return (
                f"Probability of a loss of at least {threshold}",
                f"The chance that the loss reaches {threshold}.",
            )
        return (
            f"Probability of a loss above {threshold}",
            f"The chance that the loss is larger than {threshold}.",
        )
    if isinstance(measure, ValueAtRisk | ExpectedShortfall | RangeValueAtRisk):
        level, worst = percent(measure.level), typeset(f"{100 * measure.alpha:.6g}") + "%"
        if isinstance(measure, ValueAtRisk):
            odds = f" (1\xa0in\xa0{number(1 / measure.alpha)})" * (measure.alpha <= 0.1)
            return (f"Value at risk, {level}", f"A larger loss has a chance of at most {worst}{odds}.")
        if isinstance(measure, ExpectedShortfall):
            return f"Expected shortfall, {level}", f"The mean loss in the worst {worst} of outcomes."
        return (
            f"Range value at risk, {level} to {percent(measure.upper_level)}",
            "The mean loss between these two levels.",
        )
    if worst_case := re.fullmatch(r"WorstCase\(.*radius=(\S+), order=\d\)", result.measure):
        meaning = f"for inputs within a Wasserstein distance of {worst_case[1]} from their own distribution."
        return "Worst-case probability", f"The largest chance of the event {meaning}"
    if "target" in result.diagnostics:
        target = number(result.diagnostics["target"])
        return "Calibrated threshold", f"At this threshold, the probability of a wrong exit is {target}."
    weighted = clipped(result.measure), "A mean of the loss, with each outcome weighted by its rank."
    return _WITHOUT_MODEL.get(result.measure.partition("(")[0], weighted)


def notebook_view(result: Estimate) -> str:
    run = (
        f"{result.n_calls:,} {formatting.unit(result.diagnostics)}, {result.estimator}, seed "
        f"{result.seed}, {result.seconds:.1f} s"
    )
    warnings = with_doubts(result.warnings, result.setup.facts)
    return rendered("notebook.html", answer=Answer.of(result), run=run, warnings=warnings)


def _range(fit_error: dict[str, Any]) -> str:
    return " to ".join(number(end, 3) for end in fit_error["ci"])


def _is_generic(name: str, result: Estimate) -> bool:
    """Whether the name only says again what the measure is, as `value_at_risk` does."""
    letters = name.replace("_", "").lower()
    return result.measure.lower().startswith(letters) or name in ("var", "es", result.measure)


def _beside(result: Estimate, extra: dict[str, Any], currency: str) -> list[tuple[str, Cell]]:
    """`currency` is that of the answer, and so is empty for a probability."""
    rows, found = [], result.diagnostics
    if result.is_worst_case:
        rows.append(("Nominal value", with_interval(Quantity(result.nominal.value, result.nominal.ci))))
    if extra.get("capital"):
        rows.append(("Capital: this less the mean loss", with_interval(quantity(extra["capital"]))))
        if fit_error := extra["capital"].get("fit_error"):
            rows.append(("Capital, for the error of the fit", Cell(_range(fit_error))))
    if "set_ci" in found:
        low, high = map(typeset, formatting.rounded(result.value, tuple(found["set_ci"]))[1:])
        if not is_full_run(result.sample):
            bound = typeset(formatting.rounded(result.value, (result.ci[0], result.upper_bound()))[2])
            rows.append(("Upper bound for the full run, one-sided at 95%", Cell(bound)))
        rows.append(("95% interval for the set's own sampling error", Cell(f"{low} to {high}")))
    if "proxy_value" in found:
        value, _, gap = formatting.proxy_alone(found["proxy_value"], result.value).partition(", which is ")
        rows.append(("From the proxy alone", Cell(typeset(value), gap)))
    like_the_answer = {
        "Mean loss": extra.get("mean"),
        "From the data alone (historical)": extra.get("historical"),
        "Before the change": found.get("baseline"),
    }
    rows = [
        (name, Cell(money(own.text, currency), own.below)) for name, own in rows + _finite(like_the_answer)
    ]
    if "efficiency" in found:
        rows.append(("The sampler is", Cell(formatting.efficiency(found["efficiency"]))))
    return rows + _finite(
        {"Reliability index": result.reliability_index, "Decay rate": found.get("decay_rate")}
    )


def _finite(figures: dict[str, float | None]) -> list[tuple[str, Cell]]:
    return [
        (name, Cell(number(own))) for name, own in figures.items() if own is not None and math.isfinite(own)
    ]


def _solvency(result: Estimate, currency: str) -> list[tuple[str, Cell]]:
    if (funds := own_funds(result)) is None or (ratio := solvency_ratio(result)) is None:
        return []
    value, low, high = map(
        typeset, formatting.rounded(100 * ratio.value, (100 * ratio.ci[0], 100 * ratio.ci[1]))
    )
    return [
        ("Own funds today", Cell(money(number(funds), currency))),
        ("Solvency ratio: own funds over this", Cell(f"{value}%", f"{low}% to {high}%")),
    ]
