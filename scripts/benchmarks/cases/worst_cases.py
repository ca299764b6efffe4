"""Worst cases of black-box models, with answers that do not come from `DRM`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special, stats

import rareis_torch as rt
from benchmarks.cases import CASES
from rareis_torch.models.alm import alm, alm_distribution
from rareis_torch.models.convex_examples import option_portfolio, wedge

ES, VAR = rt.ExpectedShortfall(level=0.99), rt.ValueAtRisk(level=0.99)
_RADIUS, _CAP = 0.05, 3.0


@dataclass(frozen=True)
class WorstCase:
    """`truth` gives the nominal and the worst value. `is_exact` is false for the best that a search found."""

    problem: Callable[[], rt.WorstCase]
    truth: Callable[[], tuple[float, float]]
    is_exact: bool = True


def _of_event(convex: Callable[[], rt.WorstCase], loss: Callable[[rt.WorstCase], Callable]) -> WorstCase:
    """The event of a convex problem, as a black box whose loss is above 0 within it."""

    def problem() -> rt.WorstCase:
        own = convex()
        risk = rt.Risk(rt.BlackBox(loss(own), own.inputs), rt.Exceedance(0))
        return rt.WorstCase(risk, radius=own.radius, order=own.order)

    def truth() -> tuple[float, float]:
        own = convex()
        asked = rt.Probability(own.event, own.inputs), own
        nominal, worst = (rt.estimate(question, budget=2**18, seed=0).value for question in asked)
        return nominal, worst

    return WorstCase(problem, truth)


def _wedge(rarity: float) -> WorstCase:
    return _of_event(
        partial(wedge, rarity=rarity), lambda _: lambda x: x[:, 0] - 5 * np.abs(x[:, 1]) - rarity
    )


def _portfolio(rarity: float) -> WorstCase:
    def loss(own: rt.WorstCase) -> Callable:
        centre, radius = np.asarray(own.event.center), own.event.radius
        return lambda x: radius**2 - ((x - centre) ** 2).sum(1)

    return _of_event(partial(option_portfolio, rarity=rarity), loss)


def _direction(d: int) -> np.ndarray:
    direction = np.random.default_rng(d).standard_normal(d)
    return direction / np.linalg.norm(direction)


def _half_spaces(d: int, is_pair: bool, order: int = 2) -> WorstCase:
    normal = _direction(d)

    def convex() -> rt.WorstCase:
        event = rt.Polyhedron([-normal], -4)
        event = event | rt.Polyhedron([normal], -4) if is_pair else event
        return rt.WorstCase(event, rt.Inputs.normal(d), radius=0.01 if order == 2 else 1e-4, order=order)

    return _of_event(convex, lambda _: lambda x: (np.abs(x @ normal) if is_pair else x @ normal) - 4)


def dual_shortfall(
    loss: np.ndarray, length: np.ndarray, weight: np.ndarray, radius: float, order: int
) -> float:
    """The worst ES 99% if each weighted point can reach `loss` `(n, k)` by moves of `length` `(k,)`."""

    def bound(log_price: float) -> float:
        net = (loss - np.exp(log_price) * length**order).max(1)
        falling = np.argsort(-net)
        mass = np.diff(np.cumsum(weight[falling]).clip(max=ES.alpha), prepend=0)
        return (mass @ net[falling] + np.exp(log_price) * radius**order) / ES.alpha

    return float(
        optimize.minimize_scalar(bound, bounds=(-15, 25), method="bounded", options={"xatol": 1e-7}).fun
    )


def _of_index(
    model: Callable[[], rt.BlackBox],
    curve: Callable,
    index: stats.rv_continuous,
    order: int = 2,
    radius: float = _RADIUS,
) -> WorstCase:
    """The worst ES of a loss that is a rising `curve` of an `index`, which a move raises by its length."""

    def truth() -> tuple[float, float]:
        edges = np.linspace(index.isf(0.2), index.isf(1e-13), 6001)
        weight, middle, length = (
            -np.diff(index.sf(edges)),
            (edges[1:] + edges[:-1]) / 2,
            np.linspace(0, _CAP, 601),
        )
        loss = curve(middle[:, None] + length)
        return dual_shortfall(loss[:, :1], length[:1], weight, 0, order), dual_shortfall(
            loss, length, weight, radius, order
        )

    return WorstCase(lambda: rt.WorstCase(rt.Risk(model(), ES), radius=radius, order=order), truth)


def _quantile_of_index(model: Callable[[], rt.BlackBox], curve: Callable) -> WorstCase:
    """The worst VaR of a rising `curve` of a standard normal index."""

    def truth() -> tuple[float, float]:
        start = special.ndtri(VAR.level)
        end = optimize.brentq(
            lambda t: stats.norm.expect(lambda z: (t - z) ** 2, lb=start, ub=t) - _RADIUS**2, start, 9
        )
        return float(curve(start)), float(curve(end))

    return WorstCase(lambda: rt.WorstCase(rt.Risk(model(), VAR), radius=_RADIUS), truth)


def _searched(model: Callable[[], rt.BlackBox], nominal: Callable[[], float]) -> WorstCase:
    """The worst ES by steepest ascent on the model itself, with millions of calls. It is a lower bound."""

    def truth() -> tuple[float, float]:
        box, n = model(), 2**16

        def loss_at(z: np.ndarray) -> np.ndarray:
            return box(box.inputs.from_normal(z)).numpy()

        z = special.ndtri(stats.qmc.Sobol(box.inputs.dim, rng=0).random(n).clip(1e-12))
        z = z[np.argsort(-loss_at(z))[: n // 25]]
        length, steps = np.append(0, np.geomspace(0.05, _CAP, 30)), 0.1 * np.eye(z.shape[1])
        loss, direction = np.repeat(loss_at(z)[:, None], len(length), 1), 0 * z
        for reach in (0, 0.5, 0.5, 1, 2, _CAP):
            ends = z + reach * direction
            gradient = np.column_stack([loss_at(ends + step) - loss_at(ends - step) for step in steps])
            direction = direction + gradient / np.linalg.norm(gradient, axis=1, keepdims=True).clip(1e-300)
            direction /= np.linalg.norm(direction, axis=1, keepdims=True).clip(1e-300)
            loss = np.maximum(loss, np.column_stack([loss_at(z + own * direction) for own in length]))
        weight = np.full(len(z), 1 / n)
        rise = dual_shortfall(loss, length, weight, _RADIUS, 2) - dual_shortfall(
            loss[:, :1], length[:1], weight, 0, 2
        )
        return nominal(), nominal() + rise

    return WorstCase(lambda: rt.WorstCase(rt.Risk(model(), ES), radius=_RADIUS), truth, is_exact=False)


def _of_normals(d: int, curve: Callable) -> Callable[[], rt.BlackBox]:
    normal = np.full(2, 0.5**0.5) if d == 2 else _direction(d)
    return lambda: rt.BlackBox(lambda x: curve(x @ normal), rt.Inputs.normal(d))


def _same(index: np.ndarray) -> np.ndarray:
    return index


def _call_spread(index: np.ndarray) -> np.ndarray:
    return np.tanh(index) + np.clip(np.exp(0.3 * index) - 1.8, 0, 1.2)


def _radial() -> rt.BlackBox:
    return rt.BlackBox(lambda x: (x**2).sum(1), rt.Inputs.normal(4))


def _lognormal() -> rt.BlackBox:
    return rt.BlackBox(lambda x: x[:, 0], rt.Inputs([stats.lognorm(1), stats.norm()]))


WORST_CASES: dict[str, WorstCase] = {
    "linear:es99": _of_index(_of_normals(2, _same), _same, stats.norm()),
    **{f"wedge:{rarity}": _wedge(rarity) for rarity in (2, 3, 4, 5)},
    **{f"portfolio:{rarity}": _portfolio(rarity) for rarity in (2, 3, 4)},
    "half_space50": _half_spaces(50, False),
    "two_half_spaces2": _half_spaces(2, True),
    "two_half_spaces10": _half_spaces(10, True),
    "half_space50:order1": _half_spaces(50, False, order=1),
    "linear:es99:order1": _of_index(_of_normals(2, _same), _same, stats.norm(), order=1, radius=0.005),
    "linear:var99": _quantile_of_index(_of_normals(2, _same), _same),
    "sum_of_squares:es99": _of_index(_radial, np.square, stats.chi(4)),
    "lognormal:es99": _of_index(_lognormal, np.exp, stats.norm()),
    "call_spread20:es99": _of_index(_of_normals(20, _call_spread), _call_spread, stats.norm()),
    "call_spread20:var99": _quantile_of_index(_of_normals(20, _call_spread), _call_spread),
    "alm:es99": _searched(alm, lambda: alm_distribution().value(ES)),
    **{
        name: _searched(CASES[name].model, lambda name=name: CASES[name].truth)
        for name in ("with_profits:es99", "hedged_call:es99", "option_book:es99")
    },
}
