"""The tables of Ahn and Zheng, and of Ahn, Chen and Zheng, with the printed figures. Times are CPU times."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

import rareis_torch as rt
from benchmarks.markdown import MISSING, table
from rareis_torch.models.convex_examples import asian_put, bridge, option_portfolio, robust_bridge, wedge
from rareis_torch.problems import ConvexProblem

# By strike or deadline: the printed value, and each method's variance and efficiency ratios.
ASIAN_PUT = {
    70: (8.16e-5, {"CV": (1.7, 1.3), "GHS": (1.3e5, 7.5e4), "Algorithm 1": (7.8e4, 1.6e4)}),
    65: (1.58e-5, {"CV": (1.4, 1.1), "GHS": (1.5e5, 8.4e4), "Algorithm 1": (3.3e5, 6.7e4)}),
    60: (2.28e-6, {"CV": (1.4, 1.1), "GHS": (5.9e5, 3.2e5), "Algorithm 1": (2.0e6, 4.0e5)}),
    55: (2.26e-7, {"CV": (0.9, 0.7), "GHS": (3.1e6, 1.7e6), "Algorithm 1": (1.5e7, 3.2e6)}),
}
BRIDGE = {
    0.3: (1.02e-3, {"Twisting": (177.3, 26.96), "Algorithm 1": (1210.7, 116.07)}),
    0.2: (1.19e-4, {"Twisting": (1250.1, 197.48), "Algorithm 1": (8320.1, 770.12)}),
    0.1: (1.48e-6, {"Twisting": (70135.9, 11269.57), "Algorithm 1": (582470.1, 54028.63)}),
}
# By deadline and steps: the inflation, the value, and its 95% relative error.
ROBUST_BRIDGE = {
    0.1: {
        "crude_crude": (1.48, 9.50e-4, 0.3509),
        "crude_cis": (1.46, 9.01e-4, 0.1525),
        "cis_cis": (1.44, 8.43e-4, 0.0083),
    },
    0.01: {
        "crude_crude": (4.37, 3.90e-4, 0.5216),
        "crude_cis": (4.33, 2.56e-4, 0.1323),
        "cis_cis": (4.32, 2.46e-4, 0.0056),
    },
    0.001: {
        "crude_crude": (7.49, 2.10e-4, 0.7811),
        "crude_cis": (7.42, 1.46e-4, 0.2821),
        "cis_cis": (7.41, 1.39e-4, 0.0056),
    },
}
# By rarity: the true variance ratios of twisting and of published DRIS, from quadrature.
WEDGE = {2: (18.2, 45.3), 3: (183, 587), 4: (3218, 11126), 5: (53559, 153121)}
OPTION_PORTFOLIO = {2: (4025, 6885), 3: (42866, 73905), 4: (144667, 274840)}


class Timed(NamedTuple):
    result: rt.Estimate
    seconds: float

    @property
    def variance_ratio(self) -> float:
        return self.result.diagnostics["equivalent_crude_calls"] / self.result.n_calls

    @property
    def crude_variance(self) -> float:
        """Of one crude point."""
        return self.result.diagnostics["equivalent_crude_calls"] * self.result.stderr**2


def _timed(problem: ConvexProblem, estimator: object, points: int, seed: int) -> Timed:
    started = time.process_time()
    result = rt.estimate(problem, estimator, budget=points, seed=seed)
    return Timed(result, time.process_time() - started)


def tables(seed: int) -> Iterator[str]:
    header = ["Method", "Value", "Printed value", "VR", "Printed VR", "ER", "Printed ER"]
    rival = {"GHS": rt.Twisting(stratified=True)}
    rows = []
    for strike, printed in ASIAN_PUT.items():
        rows += [
            _control_variate(strike, 10**5, seed),
            *_rows(strike, asian_put(strike=strike), rival, printed, 10**5, seed),
        ]
    yield table(["Strike", *header], rows)
    rival = {"Twisting": rt.Twisting()}
    rows = [
        row
        for d, printed in BRIDGE.items()
        for row in _rows(d, bridge(deadline=d), rival, printed, 10**6, seed)
    ]
    yield table(["Deadline", *header], rows)
    header = [
        "Deadline",
        "Method",
        "Inflation",
        "Printed",
        "Value",
        "Printed",
        "95% error",
        "Printed",
        "Seconds",
    ]
    yield table(header, [row for deadline in ROBUST_BRIDGE for row in _robust_rows(deadline, seed)])
    header = ["Problem", "Rarity", "Method", "Value", "Inflation", "VR", "VR by quadrature", "ER"]
    yield table(
        header, [*_worst_rows(wedge, WEDGE, seed), *_worst_rows(option_portfolio, OPTION_PORTFOLIO, seed)]
    )


def _rows(
    key: float, problem: ConvexProblem, rival: dict, printed: tuple, points: int, seed: int
) -> Iterator[list]:
    crude = _timed(problem, rt.Crude(), points, seed)
    for name, estimator in (rival | {"Algorithm 1": rt.CIS(refine=False), "`CIS()`": rt.CIS()}).items():
        run = _timed(problem, estimator, points, seed)
        value = f"{run.result.value:.5e}"
        yield [
            key,
            name,
            value,
            f"{printed[0]:.2e}",
            *_ratios(run.variance_ratio, crude, run, printed[1].get(name)),
        ]


def _ratios(
    variance_ratio: float, crude: Timed, run: Timed, printed: tuple[float, float] | None
) -> list[str]:
    theirs = [MISSING] * 2 if printed is None else [f"{ratio:.2g}" for ratio in printed]
    return [
        f"{variance_ratio:.2g}",
        theirs[0],
        f"{variance_ratio * crude.seconds / run.seconds:.2g}",
        theirs[1],
    ]


def _control_variate(strike: float, points: int, seed: int) -> list:
    """Kemna and Vorst's: crude sampling of the put less a multiple of the geometric one, of known price.

    Crude points hardly ever meet the event, so CIS supplies the best multiple and the variances.
    """
    put, steps, rate, volatility = asian_put(strike=strike), 250, 0.06, 0.5
    loading = volatility / math.sqrt(steps) * np.arange(steps, 0, -1) / steps
    log_centre, deviation = (
        math.log(200) + (rate - volatility**2 / 2) * (steps + 1) / (2 * steps),
        math.hypot(*loading),
    )
    score, in_the_money = (
        (math.log(strike) - log_centre) / deviation,
        rt.Polyhedron(loading, math.log(strike) - log_centre),
    )
    forward = math.exp(log_centre + deviation**2 / 2)
    price = math.exp(-rate) * (strike * special.ndtr(score) - forward * special.ndtr(score - deviation))

    def geometric(x: Tensor) -> Tensor:
        return math.exp(-rate) * (strike - (log_centre + x @ x.new_tensor(loading)).exp())

    def by_cis(payoff: object, event: object) -> Timed:
        return _timed(rt.Expectation(payoff, event, put.inputs), rt.CIS(), 4096, seed)

    plain, control = by_cis(put.payoff, put.event), by_cis(geometric, in_the_money)
    covariance = (
        by_cis(lambda x: put.payoff(x) * geometric(x), put.event).result.value - plain.result.value * price
    )
    multiple = covariance / control.crude_variance
    rest = rt.Expectation(
        lambda x: put.payoff(x).clamp(min=0) - multiple * geometric(x), in_the_money, put.inputs
    )
    uncontrolled = rt.Expectation(lambda x: put.payoff(x).clamp(min=0), in_the_money, put.inputs)
    run, crude = (_timed(problem, rt.Crude(), points, seed) for problem in (rest, uncontrolled))
    ratio = plain.crude_variance / (plain.crude_variance - multiple * covariance)
    value, printed = run.result.value + multiple * price, ASIAN_PUT[strike]
    return [strike, "CV", f"{value:.1e}", f"{printed[0]:.2e}", *_ratios(ratio, crude, run, printed[1]["CV"])]


def _robust_rows(deadline: float, seed: int) -> Iterator[list]:
    methods = {steps: rt.DRIS(refine=False, two_step=steps) for steps in ROBUST_BRIDGE[deadline]}
    for name, estimator in (
        methods | {"`DRIS(refine=False)`": rt.DRIS(refine=False), "`DRIS()`": rt.DRIS()}
    ).items():
        result, seconds = _timed(robust_bridge(deadline=deadline), estimator, 200_000, seed)
        printed = ROBUST_BRIDGE[deadline].get(name)
        theirs = [MISSING] * 3 if printed is None else [printed[0], f"{printed[1]:.2e}", f"{printed[2]:.2%}"]
        ours = [
            f"{result.diagnostics['inflation']:.3f}",
            f"{result.value:.4e}",
            f"{196 * result.relative_error:.2g}%",
        ]
        yield [
            deadline,
            name,
            *(cell for pair in zip(ours, theirs, strict=True) for cell in pair),
            f"{seconds:.1f}",
        ]


def _worst_rows(example: object, true_ratios: dict, seed: int, points: int = 10**5) -> Iterator[list]:
    methods = {
        "Twisting": rt.Twisting(),
        "`DRIS(refine=False)`": rt.DRIS(refine=False),
        "`DRIS()`": rt.DRIS(),
    }
    for rarity, truths in true_ratios.items():
        problem = example(rarity=rarity)
        crude = _timed(problem, rt.Crude(), points, seed)
        for (name, estimator), truth in zip(methods.items(), (*truths, None), strict=True):
            run = _timed(problem, estimator, points, seed)
            found = [f"{run.result.value:.5e}", f"{run.result.diagnostics['inflation']:.4f}"]
            ratios = _ratios(run.variance_ratio, crude, run, truth and (truth, truth))
            yield [example.__name__, rarity, name, *found, *ratios[:3]]
