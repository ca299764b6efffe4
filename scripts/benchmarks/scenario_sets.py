"""The error of DRM on a fixed set of scenarios against its full run, beside a random subset of equal size.

Each seed draws a set of its own. The figures are in docs/benchmarks/scenarios_and_nesting.md.
"""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np

import rareis_torch as rt
from benchmarks import scored_runs
from benchmarks.cases import realistic, realistic_held_out
from benchmarks.cases.case import Loss
from benchmarks.cases.integrated_life import guarantees
from benchmarks.cases.nested import NESTED
from benchmarks.log import Job, Record, Task
from rareis_torch.measures import Measure

MEASURES: dict[str, Measure] = {
    "VaR 99.5%": rt.ValueAtRisk(level=0.995),
    "ES 98%": rt.ExpectedShortfall(level=0.98),
    "ES 70%": rt.ExpectedShortfall(level=0.7),
}
_DRIFT, _VOLATILITY = 0.01, 0.05


@dataclass(frozen=True)
class SetCase:
    """A `loss` of standard normal shocks, of which one scenario has this `shape`.

    Attributes:
        has_levels: Whether the table holds accumulation factors, which the model turns back into shocks.
        has_proxy: Whether the run gets the values of a proxy that sees blurred shocks and is 10% too low.
        is_asked: Whether the run goes by ask and tell, in its fewer rounds.
    """

    loss: Loss
    shape: tuple[int, ...]
    measures: tuple[str, ...] = ("ES 98%",)
    n_scenarios: int = 10_000
    budget: int = 1000
    seeds: int = 12
    has_levels: bool = False
    has_proxy: bool = False
    is_asked: bool = False


def thirty_factors(x: np.ndarray) -> np.ndarray:
    """Three books of guarantees, whose funds share one market factor."""
    book = NESTED["guarantee_book"].loss
    return sum(
        book(x[:, np.r_[0:3, 3 + 9 * k : 11 + 9 * k]]) * np.exp(0.1 * x[:, 11 + 9 * k]) for k in range(3)
    )


def fourteen_series(x: np.ndarray) -> np.ndarray:
    """The with-profits fund over 20 periods of 18 months, on a bond index and a stock index of 14 series."""
    periods = x.reshape(len(x), 361, 14)[:, 1:].reshape(len(x), 20, 18, 14).sum(2) / 18**0.5
    shocks = [periods[..., :8].sum(2) / 8**0.5, periods[..., 8:13].sum(2) / 5**0.5, periods[..., 13]]
    return realistic.with_profits(np.stack(shocks, 2).reshape(len(x), -1))


def _cases() -> dict[str, SetCase]:
    cases = {
        "guarantee_book": SetCase(NESTED["guarantee_book"].loss, (11,), ("VaR 99.5%",), 100_000, 500, 40),
        "with_profits": SetCase(realistic.with_profits, (20, 3)),
        "annuity_guarantee": SetCase(realistic.annuity_guarantee, (120, 1)),
        "lifelib": SetCase(guarantees, (81, 3), ("ES 70%", "ES 98%"), seeds=6),
    }
    if not find_spec("lifelib"):
        del cases["lifelib"]
    cases |= {f"{name}+levels": replace(case, has_levels=True) for name, case in cases.items()}
    return cases | {
        "with_profits+asked": replace(cases["with_profits"], is_asked=True, seeds=6),
        "with_profits+proxy": replace(cases["with_profits"], has_proxy=True, is_asked=True, seeds=40),
        "hedged_call": SetCase(realistic.hedged_call, (52, 2), seeds=6),
        "pension_fund": SetCase(realistic_held_out.pension_fund, (30, 3), ("ES 70%", "VaR 99.5%"), seeds=6),
        "fourteen_series+levels": SetCase(fourteen_series, (361, 14), has_levels=True, seeds=2),
        "thirty_factors": SetCase(thirty_factors, (30,), ("VaR 99.5%",), 1_000_000, seeds=2),
    }


CASES = _cases()


def main(arguments: Sequence[str] | None = None) -> None:
    options = scored_runs.parser_for("scenario_sets", __doc__, CASES).parse_args(arguments)
    jobs = [
        Job(Task((name,), case.budget), "drm", options.first_seed + k)
        for name, case in CASES.items()
        for k in range(options.seeds or case.seeds)
    ]
    records = scored_runs.records_of(run_job, jobs, options)
    print(scored_runs.report(records, {"random": "RMSE of a random subset"}))


def run_job(job: Job) -> Record:
    importlib.import_module("lightning")
    case, rng = CASES[job.task.cases[0]], np.random.default_rng(job.seed)
    table, measures = (
        rng.standard_normal((case.n_scenarios, *case.shape)),
        {name: MEASURES[name] for name in case.measures},
    )
    losses = _in_pieces(case.loss, table)
    proxy = (
        0.9 * _in_pieces(case.loss, 0.98 * table + 0.2 * rng.standard_normal(table.shape))
        if case.has_proxy
        else None
    )
    if case.has_levels:
        np.cumsum(table, axis=1, out=table)
        table *= _VOLATILITY
        np.exp(np.add(table, _DRIFT, out=table), out=table)

    def of_levels(x: np.ndarray) -> np.ndarray:
        sums = (np.log(x.reshape(len(x), *case.shape)) - _DRIFT) / _VOLATILITY
        return case.loss(np.diff(sums, axis=1, prepend=0).reshape(len(x), -1))

    model = scored_runs.TimedModel(of_levels if case.has_levels else case.loss)

    def solve() -> dict[str, rt.Estimate]:
        pipeline = rt.Pipeline(
            rt.Risk(rt.BlackBox(model, rt.Scenarios(table)), measures), rt.DRM(proxy), seed=job.seed
        )
        if not case.is_asked:
            return pipeline.estimate(budget=job.task.budget, progress=False)
        while (x := pipeline.ask(budget=job.task.budget)) is not None:
            pipeline.tell(model(x))
        return pipeline.result()

    truths = {name: _of_losses(measure, losses) for name, measure in measures.items()}
    record = scored_runs.measured(job, model, solve, truths)
    for name, answer in record.get("answers", {}).items():
        subsets = (rng.choice(losses, job.task.budget, replace=False) for _ in range(100))
        answer["random"] = scored_runs.rms(
            _of_losses(measures[name], own) / truths[name] - 1 for own in subsets
        )
    return record


def _in_pieces(loss: Loss, table: np.ndarray) -> np.ndarray:
    rows = table.reshape(len(table), -1)
    return np.concatenate([loss(piece) for piece in np.array_split(rows, rows.size // 2**19 + 1)])


def _of_losses(measure: Measure, losses: np.ndarray) -> float:
    return measure.evaluate(scored_runs.equally_likely(losses))
