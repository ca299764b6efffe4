"""One face for the three kinds of distribution object: frozen SciPy, new-style SciPy and torch."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import distributions as td

ArrayFn = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Law:
    """A univariate distribution, as functions of float64 arrays.

    Attributes:
        normal: The mean and deviation, if the law is Gaussian.
        atoms: The support of a discrete law that is not a run of whole steps.
    """

    ppf: ArrayFn
    isf: ArrayFn
    log_cdf: ArrayFn
    log_sf: ArrayFn
    log_density: ArrayFn
    support: tuple[float, float]
    discrete: bool = False
    normal: tuple[float, float] | None = None
    atoms: np.ndarray | None = None


def law_of(distribution: Any) -> Law:
    if isinstance(distribution, td.Distribution):
        return _torch_law(distribution)
    if isinstance(distribution, (stats.rv_continuous, stats.rv_discrete)):
        if distribution.numargs:
            raise TypeError(f"give stats.{distribution.name} its parameters ({distribution.shapes})")
        distribution = distribution()
    if isinstance(getattr(distribution, "dist", None), (stats.rv_continuous, stats.rv_discrete)):
        return _frozen_law(distribution)
    if hasattr(distribution, "iccdf") and not isinstance(distribution, type):
        return _new_style_law(distribution)
    raise TypeError(f"expected a univariate SciPy or torch distribution, or a number, not {distribution!r}")


def _checked_support(distribution: Any, description: str) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        low, high = distribution.support()
    if np.size(low) != 1:
        raise ValueError(f"{description} has array parameters; give one distribution for each input")
    if np.isnan(low) or np.isnan(high):
        raise ValueError(
            f"{description} has invalid parameters; a scale must be above 0 and each shape within its "
            "range (for an input that does not vary, give a plain number)"
        )
    return np.asarray(low, float).item(), np.asarray(high, float).item()


def _frozen_law(frozen: Any) -> Law:
    arguments = [*map(str, frozen.args), *(f"{key}={value}" for key, value in frozen.kwds.items())]
    support = _checked_support(frozen, f"{frozen.dist.name}({', '.join(arguments)})")
    discrete = isinstance(frozen.dist, stats.rv_discrete)
    is_normal = type(frozen.dist) is type(stats.norm)
    listed = getattr(frozen.dist, "xk", None)
    return Law(
        frozen.ppf,
        frozen.isf,
        frozen.logcdf,
        frozen.logsf,
        frozen.logpmf if discrete else frozen.logpdf,
        support,
        discrete,
        normal=(frozen.mean().item(), frozen.std().item()) if is_normal else None,
        atoms=None if listed is None else listed + (support[0] - listed[0]),
    )


def _new_style_law(variable: Any) -> Law:
    support = _checked_support(variable, str(variable))
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__)
    is_normal = isinstance(variable, stats.Normal)

    def stepwise(function: ArrayFn) -> ArrayFn:
        # SciPy interpolates some discrete distribution functions between whole numbers.
        return (lambda x: function(np.floor(x))) if discrete else function

    return Law(
        variable.icdf,
        variable.iccdf,
        stepwise(variable.logcdf),
        stepwise(variable.logccdf),
        variable.logpmf if discrete else variable.logpdf,
        support,
        discrete,
        normal=(variable.mean().item(), variable.standard_deviation().item()) if is_normal else None,
    )


# torch has no upper-tail quantile function, and for many families none at all.
_SCIPY_TWINS: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Bernoulli": (("probs",), stats.bernoulli),
    "Beta": (("concentration1", "concentration0"), stats.beta),
    "Binomial": (("total_count", "probs"), lambda n, p: stats.binom(round(n), p)),
    "Cauchy": (("loc", "scale"), stats.cauchy),
    "Chi2": (("df",), stats.chi2),
    "Exponential": (("rate",), lambda rate: stats.expon(scale=1 / rate)),
    "FisherSnedecor": (("df1", "df2"), stats.f),
    "Gamma": (("concentration", "rate"), lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "GeneralizedPareto": (("concentration", "loc", "scale"), stats.genpareto),
    "Geometric": (("probs",), lambda p: stats.geom(p, loc=-1)),
    "Gumbel": (("loc", "scale"), stats.gumbel_r),
    "HalfCauchy": (("scale",), lambda scale: stats.halfcauchy(scale=scale)),
    "HalfNormal": (("scale",), lambda scale: stats.halfnorm(scale=scale)),
    "InverseGamma": (("concentration", "rate"), lambda shape, rate: stats.invgamma(shape, scale=rate)),
    "Laplace": (("loc", "scale"), stats.laplace),
    "LogNormal": (("loc", "scale"), lambda loc, scale: stats.lognorm(scale, scale=math.exp(loc))),
    "NegativeBinomial": (("total_count", "probs"), lambda n, p: stats.nbinom(n, 1 - p)),
    "Normal": (("loc", "scale"), stats.norm),
    "Pareto": (("alpha", "scale"), lambda alpha, scale: stats.pareto(alpha, scale=scale)),
    "Poisson": (("rate",), stats.poisson),
    "StudentT": (("df", "loc", "scale"), stats.t),
    "Uniform": (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    "Weibull": (("concentration", "scale"), lambda shape, scale: stats.weibull_min(shape, scale=scale)),
}


def _torch_law(distribution: Any) -> Law:
    name = type(distribution).__name__
    if distribution.batch_shape.numel() != 1 or distribution.event_shape.numel() != 1:
        raise ValueError(f"this {name} holds several variables; give one distribution for each input")
    if name in _SCIPY_TWINS and type(distribution) is getattr(td, name, None):
        parameters, twin = _SCIPY_TWINS[name]
        return _frozen_law(twin(*(getattr(distribution, key).item() for key in parameters)))
    if isinstance(distribution, td.Categorical):
        probs = distribution.probs.detach().cpu().double().numpy().ravel()
        return _frozen_law(stats.rv_discrete(values=(np.arange(len(probs)), probs / probs.sum()))())
    if isinstance(distribution, td.MixtureSameFamily):
        return _mixture_law(distribution)
    if isinstance(distribution, td.TransformedDistribution):
        return _transformed_law(_torch_law(distribution.base_dist), distribution.transforms)
    raise TypeError(f"torch's {name} has no quantile function that is exact in the tails; use SciPy's")


def _mixture_law(mixture: td.MixtureSameFamily) -> Law:
    family = mixture.component_distribution
    if type(family).__name__ not in _SCIPY_TWINS:
        raise TypeError(f"a mixture of torch's {type(family).__name__} is not supported; use stats.Mixture")
    parameters, twin = _SCIPY_TWINS[type(family).__name__]
    columns = [getattr(family, key).flatten().tolist() for key in parameters]
    laws = [_frozen_law(twin(*values)) for values in zip(*columns, strict=True)]
    log_share = mixture.mixture_distribution.logits.detach().cpu().double().flatten().log_softmax(0).numpy()

    def mixed(function: str) -> ArrayFn:
        return lambda x: special.logsumexp(
            np.stack([getattr(law, function)(x) for law in laws], -1) + log_share, -1
        )

    def unknown(tail: np.ndarray) -> np.ndarray:
        # `Marginal` solves for every quantile that a law leaves as NaN.
        return np.full_like(tail, np.nan)

    support = min(law.support[0] for law in laws), max(law.support[1] for law in laws)
    return Law(
        unknown, unknown, mixed("log_cdf"), mixed("log_sf"), mixed("log_density"), support, laws[0].discrete
    )


def _transformed_law(base: Law, transforms: list[td.Transform]) -> Law:
    transform = td.ComposeTransform(transforms)
    if base.discrete or not transform.bijective:
        raise TypeError("a TransformedDistribution needs a continuous base and monotone transforms")

    def on_arrays(function: Callable[[torch.Tensor], Any]) -> ArrayFn:
        return lambda x: function(torch.tensor(x, dtype=torch.float64, device="cpu")).detach().numpy()

    forward, inverse = on_arrays(transform), on_arrays(transform.inv)
    log_slope = on_arrays(lambda x: transform.log_abs_det_jacobian(transform.inv(x), x))
    lower, upper = (base.ppf, base.log_cdf), (base.isf, base.log_sf)
    if float(transform.sign) < 0:
        lower, upper = upper, lower
    low, high = np.sort(forward(np.array(base.support)))
    return Law(
        lambda tail: forward(lower[0](tail)),
        lambda tail: forward(upper[0](tail)),
        lambda x: lower[1](inverse(np.clip(x, low, high))),
        lambda x: upper[1](inverse(np.clip(x, low, high))),
        lambda x: np.where((x < low) | (x > high), -np.inf, base.log_density(inverse(x)) - log_slope(x)),
        (low, high),
    )
