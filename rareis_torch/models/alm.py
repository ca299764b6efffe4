"""The asset-liability model of Bettels and Weber, section 4: an insurer's loss of equity over one year."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from rareis_torch._utils.validation import finite_number, number_within, positive_number
from rareis_torch.blackbox import BlackBox
from rareis_torch.inputs import Inputs
from rareis_torch.models.known_distribution import KnownDistribution
from rareis_torch.result.background import Background

# The probability of a year with more claims than there are inputs for.
_IGNORED_TAIL = 1e-12
_HIGHEST_CLAIM_RATE = 1000


def alm(
    *,
    equity: float = 1000.0,
    stock_share: float = 0.5,
    stock_drift: float = 0.02,
    stock_volatility: float = 0.2,
    stock_horizon: float = 1.0,
    interest_range: float = 0.1,
    interest_shape_a: float = 2.0,
    interest_shape_b: float = 2.0,
    claim_rate: float = 5.0,
    claim_mean: float = 10.0,
    premium_factor: float = 1.03,
    reserve_factor: float = 1.05,
) -> BlackBox:
    """The one-year asset-liability management (ALM) model of Bettels and Weber.

    The loss is E0 - E1 = claims - premium - A0 × (return on assets), where A0 = equity + reserve.

    The defaults are the paper's: VaR 99.5% is 235.045 and ES 99% is 242.270. The inputs are `stock`
    (standard normal), `interest` (Beta), `claim_count` (Poisson) and the exponential `claim_1`, `claim_2`,
    ..., of which the first `claim_count` are paid. There are enough of them for all but 1e-12 of years.

    Args:
        equity: The equity E0 at the start of the year.
        stock_share: b, the share of the assets that is held in the stock. The rest is in a bond.
        stock_drift: The drift mu of the lognormal stock.
        stock_volatility: Its volatility sigma.
        stock_horizon: Its time step Δt.
        interest_range: The bond returns (V - 1/2) × `interest_range`.
        interest_shape_a: The first shape of the Beta variable V.
        interest_shape_b: Its second shape.
        claim_rate: The mean number of claims.
        claim_mean: The mean size of a claim.
        premium_factor: The premium, as a multiple of the expected claims.
        reserve_factor: The reserve, as a multiple of the expected claims.

    Returns:
        The model of the loss, for an `rt.Risk`.
    """
    claim_rate = positive_number("claim_rate", claim_rate)
    if claim_rate > _HIGHEST_CLAIM_RATE:
        raise ValueError(
            f"claim_rate must be at most {_HIGHEST_CLAIM_RATE}, not {claim_rate:g}, "
            "since each claim is an input of its own."
        )
    claim_mean = positive_number("claim_mean", claim_mean)
    expected_claims = claim_rate * claim_mean
    horizon = positive_number("stock_horizon", stock_horizon)
    volatility = number_within("stock_volatility", stock_volatility, 0)
    loss = _EquityLoss(
        assets=number_within("equity", equity, 0)
        + number_within("reserve_factor", reserve_factor, 0) * expected_claims,
        premium=number_within("premium_factor", premium_factor, 0) * expected_claims,
        stock_share=number_within("stock_share", stock_share, 0, 1),
        stock_log_mean=(finite_number("stock_drift", stock_drift) - volatility**2 / 2) * horizon,
        stock_log_deviation=volatility * horizon**0.5,
        interest_range=number_within("interest_range", interest_range, 0, 2),
    )
    count, claim = stats.poisson(claim_rate), stats.expon(scale=claim_mean)
    n_claims = max(int(count.isf(_IGNORED_TAIL)), 1)
    marginals = {
        "stock": stats.norm(),
        "interest": stats.beta(
            positive_number("interest_shape_a", interest_shape_a),
            positive_number("interest_shape_b", interest_shape_b),
        ),
        "claim_count": count,
        **{f"claim_{k}": claim for k in range(1, n_claims + 1)},
    }
    model = BlackBox(loss, Inputs(marginals))
    words = "the insurer's fall in equity over one year: claims less premium and the return on assets"
    Background(words).attach_to(model)
    return model


def alm_distribution() -> KnownDistribution:
    """The loss's distribution under the paper's parameters, by quadrature over claims and interest."""
    loss = alm().fn
    assert isinstance(loss, _EquityLoss)
    nodes, weights = special.roots_legendre(96)
    claims, counts = 300 * (nodes + 1), np.arange(1, 60)[:, None]
    density = (stats.poisson.pmf(counts, 5) * stats.gamma.pdf(claims, counts, scale=10)).sum(0)
    claims, claim_weight = np.append(0, claims), np.append(stats.poisson.pmf(0, 5), 300 * weights * density)
    nodes, interest_weight = special.roots_jacobi(8, 1, 1)
    bond = (1 - loss.stock_share) * loss.interest_range * nodes / 2
    levels = np.linspace(-1500, 900, 2401)
    # The loss passes a level exactly when the stock's growth factor is below this.
    needed = (claims[:, None] - loss.premium - levels[:, None, None]) / loss.assets - bond
    growth = (1 + needed / loss.stock_share).clip(1e-300)
    below = special.ndtr((np.log(growth) - loss.stock_log_mean) / loss.stock_log_deviation)
    return KnownDistribution.of_tails(
        levels, below @ (interest_weight / interest_weight.sum()) @ claim_weight
    )


@dataclass(frozen=True)
class _EquityLoss:
    assets: float
    premium: float
    stock_share: float
    stock_log_mean: float
    stock_log_deviation: float
    interest_range: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The loss `(n,)` for inputs `(n, 3 + number of claim inputs)`."""
        stock_return = np.expm1(self.stock_log_mean + self.stock_log_deviation * x[:, 0])
        bond_return = (x[:, 1] - 0.5) * self.interest_range
        asset_return = self.stock_share * stock_return + (1 - self.stock_share) * bond_return
        count, sizes = x[:, 2:3], x[:, 3:]
        claims = sizes.sum(1, where=np.arange(sizes.shape[1]) < count)
        return claims - self.premium - self.assets * asset_return
