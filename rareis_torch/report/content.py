"""What a page is made of, before it is HTML. Everything here is plain text, and of bounded size."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from rareis_torch._utils import formatting
from rareis_torch.analysis.calls import Quantity
from rareis_torch.analysis.standalone import Standalone
from rareis_torch.measures import Exceedance
from rareis_torch.report.heading import Heading
from rareis_torch.result import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


LONGEST_NAME = 80


@dataclass(frozen=True)
class Job:
    """What is known beyond the estimates, such as the entries of result.json and the line to repeat it."""

    extras: dict[str, dict[str, Any]] = field(default_factory=dict)
    problem: dict[str, Any] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    command: str | None = None
    heading: Heading = field(default_factory=Heading)
    standalone: dict[str, Standalone] = field(default_factory=dict)


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    draw: Callable[[Axes], None]


@dataclass(frozen=True)
class Cell:
    """`below` is set smaller, under the text."""

    text: str
    below: str = ""


Rows = list[list[Cell | str]]


@dataclass(frozen=True)
class Table:
    """Each row starts with its name. Without a `header`, the rows are pairs of a name and a text.

    Attributes:
        bars: A quantity for each row, to be drawn beside its name.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell | str]]
    bars: Sequence[Quantity] = ()
    note: str = ""

    def bar_places(self) -> list[tuple[float, ...]]:
        """The left edge and width of each bar, and then of its interval, in percent of the column."""
        values = [0.0, *(bar.value for bar in self.bars if math.isfinite(bar.value))]
        ends = [end for bar in self.bars for end in bar.ci if abs(end) <= 2 * max(map(abs, values))]
        least, most = min(values + ends), max(values + ends)

        def stretch(a: float, b: float) -> tuple[float, float]:
            low, high = sorted(
                100 * (min(most, max(least, end)) - least) / (most - least or 1) for end in (a, b)
            )
            return round(low, 1), round(high - low, 1)

        return [(*stretch(0, bar.value), *stretch(*bar.ci)) for bar in self.bars]


@dataclass
class Section:
    """Its `warnings` are doubts, and also stand at the top of the page. Its `notes` only inform."""

    title: str
    text: str = ""
    panels: list[Panel] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    listings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def tail_probability(result: Estimate) -> float:
    """Of the outcomes that the result's measure looks at."""
    measure = result.setup.measure
    return result.value if isinstance(measure, Exceedance) else getattr(measure, "alpha", 0.0)


def runs_elsewhere(result: Estimate) -> bool:
    return result.setup.facts.get("model") == "NoneType"


def clipped(text: Any, most: int = LONGEST_NAME) -> str:
    text = str(text)
    return text if len(text) <= most else text[: most - 1] + "…"


def headed(label: str, currency: str) -> str:
    """The label of a column or an axis of amounts."""
    return f"{label} ({currency})" if currency else label


def money(text: str, currency: str) -> str:
    """A printed amount, or a range of them, with its currency."""
    return f"{text}\N{NO-BREAK SPACE}{currency}" if currency else text


def quantity(entry: dict[str, Any]) -> Quantity:
    """From a `value` with a `ci`, or with a `low` and a `high`."""
    return Quantity(entry["value"], tuple(entry["ci"]) if "ci" in entry else (entry["low"], entry["high"]))


def typeset(text: str) -> str:
    """A printed number, with a true minus sign and a power of ten."""
    lead, _, power = text.replace("inf", "∞").replace("nan", "unknown").partition("e")
    return lead.replace("-", "−") + (
        f"\N{NO-BREAK SPACE}×\N{NO-BREAK SPACE}{power_of_ten(int(power))}" if power else ""
    )


def power_of_ten(power: int) -> str:
    return "10" + str(power).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def number(value: float, figures: int = 4) -> str:
    return typeset(f"{value:,.0f}" if 10 ** (figures - 1) <= abs(value) < 1e12 else f"{value:z.{figures}g}")


def percent(share: float) -> str:
    """A level, with every digit."""
    return typeset(f"{100 * share:.12g}") + "%"


def with_interval(found: Quantity) -> Cell:
    """An interval without width is left out."""
    if found.ci == (found.value, found.value):
        return Cell(number(found.value, 6))
    value, low, high = map(typeset, formatting.rounded(found.value, found.ci))
    return Cell(value, f"{low} to {high}")


def share_with_interval(found: Quantity) -> Cell:
    if math.isnan(found.value):
        return Cell("none")
    value, low, high = (typeset(f"{100 * share:z,.1f}") for share in (found.value, *found.ci))
    return Cell(f"{value}%", "" if found.ci[0] == found.ci[1] else f"{low} to {high}")
