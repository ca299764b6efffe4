"""The sections of runs without a model: convex events, worst cases and wrong exits."""

from __future__ import annotations

from functools import partial
from typing import Any

from rareis_torch import digits
from rareis_torch.analysis.calls import Quantity
from rareis_torch.report import plots
from rareis_torch.report.content import (
    Panel,
    Rows,
    Section,
    Table,
    clipped,
    number,
    quantity,
    share_with_interval,
    with_interval,
)

_MOST_ROWS = 12


def worst_case(found: dict[str, Any], value: float) -> Section:
    section, curve = Section("How the worst case grows with the radius"), found.get("curve")
    if curve and len(curve["radius"]) > 1 and min(curve["value"]) > 0:
        section.text = (
            "The radius says how far the true law of the inputs may be from the assumed one. The "
            "worst law moves "
            f"into the event all that lies within {number(found['inflation'])} standard deviations of it."
        )
        caption = "The same points give the answer at other radii, with its 95% band."
        section.panels.append(
            Panel(
                "The worst case against the radius.",
                caption,
                partial(plots.worst_case, curve=curve, value=value),
            )
        )
        rows: Rows = [
            [number(radius, 3), with_interval(Quantity(worst, (low, high)))]
            for radius, worst, low, high in zip(
                *(curve[k] for k in ("radius", "value", "low", "high")), strict=True
            )
        ]
        section.tables.append(Table("", ("Radius", "Worst-case probability"), rows[::5]))
    return section


def geometry(found: dict[str, Any], n_inputs: int) -> Section:
    section, points = Section("How the event is most likely to happen"), found.get("nearest_points")
    if not points:
        return section
    nearest, profile = points[0], found["nearest_profile"]
    if not nearest["distance"]:
        section.text = "The mean of the inputs lies in the event itself."
        return section
    section.text = (
        f"The likeliest point of the event lies {number(nearest['distance'])} standard deviations "
        "from the mean of the inputs."
    )
    if n_inputs > len(nearest["inputs"]):
        section.text += " The table lists the inputs that are farthest from their own means there."
        caption = "Each input's distance from its mean." + f" One in {profile['step']} is drawn." * (
            profile["step"] > 1
        )
        section.panels.append(
            Panel(
                "The likeliest point.",
                caption,
                partial(plots.profile, step=profile["step"], scores=profile["score"]),
            )
        )
    rows = [
        [
            clipped(row["name"]),
            number(round(row["score"], 9), 3),
            number(row["value"] if abs(row["value"]) > 1e-12 or abs(row["score"]) > 1e-9 else 0),
        ]
        for row in nearest["inputs"]
    ]
    bars = [Quantity(row["score"], (row["score"],) * 2) for row in nearest["inputs"]]
    section.tables.append(Table("", ("Input", "Deviations from its mean", "Value"), rows, bars))
    if shares := found.get("member_shares"):
        distances = {point["member"]: number(point["distance"]) for point in points}
        members: Rows = [
            [clipped(row["label"]), share_with_interval(quantity(row)), distances.get(row["label"], "")]
            for row in shares
        ]
        note = "What two members have in common counts for the larger."
        section.tables.append(
            Table(
                "The largest members of the union",
                ("Member", "Share", "Distance"),
                members,
                list(map(quantity, shares)),
                note,
            )
        )
    elif len(points) > 1:
        rows = [[clipped(point["member"]), number(point["distance"])] for point in points]
        section.tables.append(Table("The nearest members of the union", ("Member", "Distance"), rows))
    return section


def exits(found: dict[str, Any]) -> Section:
    section = Section("How the walk goes wrong")
    if split := found.get("split"):
        shown = (
            sorted(split, key=lambda row: -row["value"])[:_MOST_ROWS] if len(split) > _MOST_ROWS else split
        )
        by = clipped(found.get("split_by", "region"), 200)
        section.text = f"The probability of a wrong exit, split by {by}."
        note = f"These are the largest {_MOST_ROWS} of {len(split):,}." * (len(split) > _MOST_ROWS)
        rows: Rows = [[clipped(row["label"]), with_interval(quantity(row))] for row in shown]
        section.tables.append(
            Table("", (by[:1].upper() + by[1:], "Probability"), rows, list(map(quantity, shown)), note)
        )
    facts = {
        "Efficiency of the sampler": digits.efficiency(found.get("efficiency", "")),
        "Mean steps of a path": "mean_steps" in found and number(found["mean_steps"]),
        "Share of paths left unfinished": "unfinished_share" in found
        and number(found["unfinished_share"], 2),
    }
    if pairs := [[name, text] for name, text in facts.items() if text]:
        section.tables.append(Table("", (), pairs))
    return section
