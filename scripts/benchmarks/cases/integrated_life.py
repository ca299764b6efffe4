"""A model that we did not write: the guarantees of IntegratedLife, from the lifelib project (MIT licence)."""

from __future__ import annotations

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import rareis_torch as rt
from benchmarks.cases.case import Case, model_of

_FUNDS, _MONTHS = ["FUND4", "FUND5", "FUND6"], 81


@cache
def _library() -> Any:
    import lifelib
    import modelx

    return modelx.read_model(Path(lifelib.__file__).parent / "libraries" / "appliedlife" / "IntegratedLife")


def guarantees(x: np.ndarray) -> np.ndarray:
    """Minus the present value of the net cash flows of eight policies, for monthly shocks to three funds."""
    n, market = len(x), _library().Scenarios["202312", "BASE"]
    volatility = market.index_vols()[_FUNDS].to_numpy()
    forward = np.repeat(market.cont_fwd_rates()["USD"].to_numpy(), 12)[: _MONTHS + 1]
    # The projection reads one month beyond the last maturity, which changes no cash flow.
    returns = np.tile((forward[:, None] - volatility**2 / 2) / 12, (n, 1, 1))
    returns[:, :_MONTHS] += x.reshape(n, _MONTHS, -1) * volatility / np.sqrt(12)
    rows = pd.MultiIndex.from_product([range(1, n + 1), range(_MONTHS + 1)], names=["scen", "t"])
    market.log_return_mth[()] = pd.DataFrame(returns.reshape(len(rows), -1), rows, _FUNDS)
    return -np.asarray(_library().Run[2].GMXB.pv_net_cf()).reshape(-1, n).sum(0)


def cases() -> list[Case]:
    """None, unless lifelib is installed."""
    model = model_of(guarantees, [rt.TimeSeries([stats.norm()] * len(_FUNDS), steps=_MONTHS)])
    case = Case("lifelib:es99", "realistic", model, rt.ExpectedShortfall(level=0.99), 33_329_000, 9_200)
    return [case] if find_spec("lifelib") else []
