"""CTE70 and CTE98 of a lifelib model from 1,000 of 10,000 scenarios. It writes funds.csv and lifelib.html.

The model is IntegratedLife, from the lifelib project (https://lifelib.io, MIT licence). It needs the extra
`lifelib`.
"""

from pathlib import Path

import lifelib
import modelx
import numpy as np
import pandas as pd

import rareis_torch as rt

FUNDS, MONTHS = ["FUND4", "FUND5", "FUND6"], 81

library = modelx.read_model(Path(lifelib.__file__).parent / "libraries" / "appliedlife" / "IntegratedLife")
market = library.Scenarios["202312", "BASE"]


def write_scenarios(path: str, n: int) -> None:
    """Stand in for a scenario generator, with lognormal funds on lifelib's curve and volatilities."""
    volatility = market.index_vols()[FUNDS].to_numpy()
    forward = np.repeat(market.cont_fwd_rates()["USD"].to_numpy(), 12)[:MONTHS, None]
    shocks = np.random.default_rng(0).standard_normal((n, MONTHS, len(FUNDS)))
    factors = np.exp(np.cumsum((forward - volatility**2 / 2) / 12 + volatility * shocks / 12**0.5, axis=1))
    rows = pd.MultiIndex.from_product([range(1, n + 1), range(1, MONTHS + 1)], names=["Scenario", "Month"])
    pd.DataFrame(factors.reshape(len(rows), -1), rows, FUNDS).to_csv(path, float_format="%.6f")


def loss(x: np.ndarray) -> np.ndarray:
    """Minus the present value `(n,)` of the net cash flows, for accumulation factors `(n, 81 × 3)`."""
    n = len(x)
    log_factors = np.log(x.reshape(n, MONTHS, len(FUNDS)))
    # The projection asks for a month after the last maturity, whose return is set to 0.
    returns = np.diff(log_factors, axis=1, prepend=0, append=log_factors[:, -1:])
    rows = pd.MultiIndex.from_product([range(1, n + 1), range(MONTHS + 1)], names=["scen", "t"])
    market.log_return_mth[()] = pd.DataFrame(returns.reshape(len(rows), -1), rows, FUNDS)
    return -np.asarray(library.Run[2].GMXB.pv_net_cf()).reshape(-1, n).sum(0)


if __name__ == "__main__":
    write_scenarios("funds.csv", 10_000)
    scenarios = rt.Scenarios("funds.csv")
    print(scenarios, *scenarios.notes, sep="\n")

    levels = {"CTE70": 0.7, "CTE98": 0.98}
    measures = {name: rt.ExpectedShortfall(level=level) for name, level in levels.items()}
    results = rt.estimate(rt.Risk(rt.BlackBox(loss, scenarios), measures), budget=1_000, seed=0)
    for name, result in results.items():
        print(result)
        print(f"{name} is at most {result.upper_bound(0.99):,.0f}, with 99% confidence")

    losses = np.sort(np.concatenate([loss(rows) for rows in np.split(scenarios.values, 5)]))
    for name, level in levels.items():
        print(f"{name} of the full run: {losses[round(level * len(losses)) :].mean():,.0f}")

    report = results["CTE98"].report(
        "lifelib.html",
        title="CTE98 of the variable annuity guarantees",
        currency="USD",
        valuation_date="2023-12-31",
        loss="minus the present value of the net cash flows",
    )
    print(report)
