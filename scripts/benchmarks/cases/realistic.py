"""Models shaped like those of real users: many inputs, paths, rules and kinks, and no short formula.

The models and their truths are the project's reference set. Each truth comes from millions of calls of plain
importance sampling, or for `yielding_oscillator` of subset simulation.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special, stats

import rareis_torch as rt
from benchmarks.cases.case import Case, model_of, name_of

_CASES: list[Case] = []


def cases() -> list[Case]:
    return _CASES


def case(marginals, measure, *, truth, error, outputs=None):
    """`outputs` are the settings of a second form of the model, which returns several outputs."""

    def register(loss):
        name = name_of(loss.__name__, measure)
        _CASES.append(Case(name, "realistic", model_of(loss, marginals), measure, truth, error))
        if outputs is not None:
            several = partial(rt.BlackBox, partial(loss, each=True), rt.Inputs(marginals), **outputs)
            _CASES.append(Case(f"{name}+outputs", "realistic", several, measure, truth, error))
        if isinstance(marginals[0], rt.TimeSeries):
            steps = marginals[0].steps
            columns = list(marginals[0].distributions) * steps
            for group, own in (("undeclared", loss), ("shuffled", partial(shuffled, loss, steps))):
                _CASES.append(Case(f"{name}+{group}", group, model_of(own, columns), measure, truth, error))
        return loss

    return register


def shuffled(loss, steps, x):
    """The loss with its steps in an order that hides the path."""
    order = np.random.default_rng(0).permutation(steps)
    return loss(x.reshape(len(x), steps, -1)[:, order].reshape(x.shape))


def series(steps, k=1):
    return [rt.TimeSeries(normals(k), steps=steps)]


def normals(d):
    return [stats.norm()] * d


@case(series(20, 3), rt.ExpectedShortfall(level=0.99), truth=20.07962, error=0.0048)
def with_profits(x):
    """A life fund over 20 years, with a guarantee, profit sharing, dynamic lapses and a managed stock share.

    The loss is the present value of what shareholders put in, less what they take out.
    """
    rate, assets, reserve = np.full(len(x), 0.025), np.full(len(x), 110.0), np.full(len(x), 100.0)
    discount, loss, book_yield = np.ones(len(x)), np.zeros(len(x)), np.full(len(x), 0.03)
    for bond, stock, lapse in x.reshape(len(x), 20, 3).transpose(1, 2, 0):
        change = 0.1 * (0.03 - rate) + 0.007 * bond
        share = np.clip(2 * (assets / reserve - 1), 0.05, 0.3)
        growth = share * np.expm1(rate + 0.02 + 0.18 * (0.2 * bond + 0.98 * stock)) + (1 - share) * (
            rate - 6 * change
        )
        book_yield = 0.75 * book_yield + 0.25 * growth
        credited = np.maximum(0.0175, 0.9 * book_yield)
        discount, rate = discount * np.exp(-rate), rate + change
        leaving = np.clip(0.04 * np.exp(0.3 * lapse) + 4 * np.maximum(rate - credited - 0.01, 0), 0, 0.4)
        reserve = reserve * (1 + credited)
        assets, reserve = assets * (1 + growth) - leaving * reserve, reserve * (1 - leaving)
        flow = np.maximum(1.04 * reserve - assets, 0) - 0.2 * np.maximum(assets - 1.12 * reserve, 0)
        assets, loss = assets + flow, loss + discount * flow
    return loss - discount * (assets - reserve)


@case(series(120), rt.ExpectedShortfall(level=0.99), truth=21.03718, error=0.0041)
def annuity_guarantee(x):
    """A withdrawal guarantee with a yearly ratchet, over 120 months. The loss is claims less fees."""
    fund, base, alive, loss = (
        np.full(len(x), 100.0),
        np.full(len(x), 100.0),
        np.ones(len(x)),
        np.zeros(len(x)),
    )
    for month, shock in enumerate(x.T, 1):
        fund = fund * np.exp(0.003 + 0.2 / 12**0.5 * shock)
        fee = np.minimum(fund, 0.001 * base)
        claim = np.maximum(0.08 / 12 * base - (fund - fee), 0)
        fund = np.maximum(fund - fee - 0.08 / 12 * base, 0)
        loss += np.exp(-0.0025 * month) * alive * (claim - fee)
        alive *= 1 - 0.004 * np.minimum(fund / base, 1.2) ** 2
        if month % 12 == 0:
            base = np.maximum(base, fund)
    return loss


@case(series(52, 2), rt.ExpectedShortfall(level=0.99), truth=5.599107, error=0.0063)
def hedged_call(x):
    """A sold call, delta-hedged weekly for a year, while volatility moves. The loss is the hedging error."""
    spot, log_vol, cash = np.full(len(x), 100.0), np.zeros(len(x)), 7.966
    for week, (price, vol) in enumerate(x.reshape(len(x), 52, 2).transpose(1, 2, 0)):
        left = 0.2 * (1 - week / 52) ** 0.5
        delta, step = special.ndtr(np.log(spot / 100) / left + left / 2), 0.2 * np.exp(log_vol) / 52**0.5
        move = spot * np.expm1(step * price - step**2 / 2)
        cash, spot = cash + delta * move, spot + move
        log_vol = 0.96 * log_vol + 0.06 * (-0.6 * price + 0.8 * vol)
    return np.maximum(spot - 100, 0) - cash


_rng = np.random.default_rng(11)
_EXPOSURE, _LIMIT = _rng.lognormal(0, 1, 200), stats.t(8).isf(_rng.uniform(0.002, 0.03, 200))
_SECTOR = _rng.integers(0, 8, 200)


@case(
    [*normals(209), stats.chi2(8)],
    rt.ValueAtRisk(level=0.999),
    truth=103.4111,
    error=0.051,
    outputs={"outputs": 200, "combine": "sum"},
)
def loan_book(x, each=False):
    """200 unequal loans in 8 sectors, under a Student copula. With `each`, the loss on each (n, 200)."""
    latent = (0.4 * x[:, :1] + 0.35 * x[:, 1 + _SECTOR] + 0.847 * x[:, 9:209]) / np.sqrt(x[:, 209:] / 8)
    return (latent > _LIMIT) * _EXPOSURE if each else (latent > _LIMIT) @ _EXPOSURE


def shaken(x, yielding, history=False):
    """The peak displacement (n,), or with `history` the displacement at each step (n, 200)."""
    u, v, force = (np.zeros(len(x)) for _ in range(3))
    path = np.empty(x.T.shape)
    for step, shock in enumerate(x.T):
        for _ in range(2):
            v += 0.025 * (11.2 * shock - 0.628 * v - 39.5 * (0.1 * u + 0.9 * force))
            u += 0.025 * v
            force = np.clip(force + 0.025 * v, -yielding, yielding)
        path[step] = u
    return path.T if history else np.abs(path).max(0)


_HISTORY = {"outputs": 200, "combine": "max_abs"}


@case(series(200), rt.Exceedance(1.7), truth=8.440734e-05, error=8.6e-08, outputs=_HISTORY)
def elastic_oscillator(x, each=False):
    """The peak response of a 1 Hz oscillator to 10 s of white noise, which can fail at any instant."""
    return shaken(x, np.inf, each)


@case(series(200), rt.Exceedance(1.8), truth=5.4976e-05, error=8e-07, outputs=_HISTORY)
def yielding_oscillator(x, each=False):
    """The same, with a spring that yields."""
    return shaken(x, 0.5, each)


@case(
    [rt.TimeSeries([stats.expon(scale=1), stats.gamma(2, scale=0.35)], steps=40)],
    rt.Exceedance(15),
    truth=5.491218e-05,
    error=4.3e-07,
)
def queue(x):
    """The longest wait among 40 customers of one server."""
    wait = worst = 0
    for gap, service in x.reshape(len(x), 40, 2).transpose(1, 2, 0):
        wait = np.maximum(wait + service - gap, 0)
        worst = np.maximum(worst, wait)
    return worst


@case(
    [
        stats.lognorm(s, scale=m)
        for s, m in zip(_rng.uniform(0.2, 0.6, 36), _rng.uniform(5, 15, 36), strict=True)
    ],
    rt.ValueAtRisk(level=0.999),
    truth=260.9693,
    error=0.052,
)
def project_network(x):
    """The longest path through a 6 by 6 grid of tasks."""
    tasks, finish = x.reshape(len(x), 6, 6), np.zeros((len(x), 7, 7))
    for i, j in np.ndindex(6, 6):
        finish[:, i + 1, j + 1] = np.maximum(finish[:, i, j + 1], finish[:, i + 1, j]) + tasks[:, i, j]
    return finish[:, 6, 6]


_MIX, _STRIKES = _rng.normal(size=(25, 80)) / 5, _rng.normal(0, 0.15, 80)
_HELD = _rng.normal(size=80) - 0.15


@case(
    [stats.t(5)] * 25,
    rt.ExpectedShortfall(level=0.99),
    truth=14.41636,
    error=0.0055,
    outputs={"outputs": 80, "combine": "sum"},
)
def option_book(x, each=False):
    """80 delta-hedged calls on baskets of 25 factors. With `each`, the loss on each (n, 80)."""

    def price(log_spot):
        d = (log_spot - _STRIKES) / 0.06 + 0.03
        return np.exp(log_spot) * special.ndtr(d) - np.exp(_STRIKES) * special.ndtr(d - 0.06)

    log_spot = 0.04 * np.arcsinh(x / 8) * 8 @ _MIX
    delta = special.ndtr(-_STRIKES / 0.06 + 0.03)
    losses = -100 * (price(log_spot) - price(0) - delta * np.expm1(log_spot)) * _HELD
    return losses if each else losses.sum(1)


# Two published problems.
_OMEGA = np.arange(100) * 30 * np.pi / 200
_PHASE = _OMEGA[:, None] * 0.004 * np.arange(499)
_WAVES = (2 * 0.005 * 30 * np.pi / 200) ** 0.5 * np.concatenate([np.cos(_PHASE), np.sin(_PHASE)])


@case(normals(200), rt.Exceedance(0), truth=0.0004270763, error=6.3e-07)
def duffing(x):
    """A Duffing oscillator's displacement after 2 s leaves (-0.06, 0.1).

    The set-up is that of Demange-Chryst et al., who report 4.28e-4.
    """
    u, v = np.zeros(len(x)), np.full(len(x), 1.5)
    for push in _WAVES.T @ x.T:
        u, v = u + 0.004 * v, v + 0.004 * (-push - 0.2 * np.pi * v - 4 * np.pi**2 * (u + u * u * u))
    return np.maximum(u - 0.1, -0.06 - u)


@case([*normals(101), stats.gamma(6, scale=1 / 6)], rt.Exceedance(25.5), truth=0.001824771, error=3.8e-06)
def student_defaults(x):
    """Defaults among 100 obligors under a Student copula, after Bassamboo, Juneja and Zeevi."""
    return (
        ((0.25 * x[:, :1] + 3 * (1 - 0.25**2) ** 0.5 * x[:, 1:101]) / np.sqrt(x[:, 101:]) >= 5)
        .sum(1)
        .astype(float)
    )
