"""One face for the three kinds of distribution object: frozen SciPy, new-style SciPy and torch."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import distributions as td

from rareis_torch.inputs import subclasses
from rareis_torch.inputs.integrated import ArrayFn, stretch_with_mass, summed_tails, tails_on_whole_numbers
from rareis_torch.inputs.stable import StableTable, is_tabulated
from rareis_torch.inputs.univariate import Univariate, quiet

_ONE_EACH = (
    "give one distribution for each input. The steps of a time series share one, so scale them in the model"
)


def _unknown(tail: np.ndarray) -> np.ndarray:
    return np.full_like(tail, np.nan)


def as_univariate(distribution: Any) -> Univariate:
    if isinstance(distribution, Univariate):
        return distribution
    if isinstance(distribution, td.Distribution):
        return replace(_torch_distribution(distribution), label=repr(distribution))
    if isinstance(distribution, (stats.rv_continuous, stats.rv_discrete)):
        if distribution.numargs:
            raise TypeError(f"give stats.{distribution.name} its parameters ({distribution.shapes})")
        distribution = distribution()
    if isinstance(getattr(distribution, "dist", None), (stats.rv_continuous, stats.rv_discrete)):
        return replace(_frozen_distribution(distribution), label=_frozen_label(distribution))
    if hasattr(distribution, "iccdf") and not isinstance(distribution, type):
        return replace(_new_style_distribution(distribution), label=str(distribution))
    raise TypeError(
        f"expected a univariate SciPy, torch or OpenTURNS distribution, or a number, "
        f"not {distribution!r:.200}"
    )


def _checked_support(distribution: Any, description: str) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        low, high = distribution.support()
    if np.size(low) != 1:
        raise ValueError(f"{description} has array parameters; {_ONE_EACH}")
    if not low <= high or (low == high and np.isinf(low)):
        raise ValueError(
            f"{description} has invalid parameters; a scale must be above 0 and each shape within its "
            "range (for an input that does not vary, give a plain number)"
        )
    return np.asarray(low, float).item(), np.asarray(high, float).item()


def _frozen_label(frozen: Any) -> str:
    def text(value: Any) -> str:
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    arguments = [*map(text, frozen.args), *(f"{key}={text(value)}" for key, value in frozen.kwds.items())]
    name = type(frozen.dist).__name__ if frozen.dist.name == "Distribution" else frozen.dist.name
    return f"{name}({', '.join(arguments)})"


def _frozen_distribution(frozen: Any) -> Univariate:
    for value in (*frozen.args, *frozen.kwds.values()):
        if isinstance(value, td.Distribution) or hasattr(value, "cdf"):
            raise TypeError(
                f"a parameter of {frozen.dist.name} is itself a distribution, and must be a number. Make "
                "that parameter an input of its own, and combine the two in the model"
            )
    support = _checked_support(frozen, _frozen_label(frozen))
    if not math.isfinite(_location(frozen) + _scale(frozen)):
        raise ValueError(f"{frozen.dist.name} needs a finite loc and scale")
    if isinstance(frozen.dist, stats.rv_discrete):
        with quiet():
            return _frozen_discrete_distribution(frozen)
    if type(frozen.dist) is type(stats.levy_stable):
        shapes = dict(zip(("alpha", "beta"), frozen.args, strict=False)) | frozen.kwds
        alpha, beta = float(shapes["alpha"]), float(shapes["beta"])
        if is_tabulated(alpha, beta):
            with quiet():
                own = StableTable(
                    alpha, beta, _location(frozen), _scale(frozen), frozen.parameterization == "S0"
                )
            return Univariate(
                own.ppf, own.isf, own.log_cdf, own.log_sf, own.log_density, support, exact_quantiles=True
            )
    is_normal = type(frozen.dist) is type(stats.norm)
    distribution = Univariate(
        frozen.ppf,
        frozen.isf,
        frozen.logcdf,
        frozen.logsf,
        frozen.logpdf,
        support,
        normal=(_location(frozen), _scale(frozen)) if is_normal else None,
        slow_quantiles=_inherits(frozen.dist, stats.rv_continuous, "_ppf"),
    )
    if not _is_users_own(frozen.dist):
        return distribution
    has_cdf = not _inherits(frozen.dist, stats.rv_continuous, "_cdf")
    with quiet():
        return subclasses.checked_for_atoms(distribution, frozen.cdf, frozen.sf, has_cdf)


def _is_users_own(family: Any) -> bool:
    return not type(family).__module__.startswith("scipy.")


def _inherits(family: Any, base: type, method: str) -> bool:
    """Whether the family leaves `method` to SciPy's generic code."""
    return getattr(type(family), method) is getattr(base, method)


def _location(frozen: Any) -> float:
    given = frozen.args[frozen.dist.numargs :]
    return np.asarray(given[0] if given else frozen.kwds.get("loc", 0), float).item()


def _scale(frozen: Any) -> float:
    given = frozen.args[frozen.dist.numargs + 1 :]
    return np.asarray(given[0] if given else frozen.kwds.get("scale", 1), float).item()


def _frozen_discrete_distribution(frozen: Any) -> Univariate:
    family, shift = frozen.dist, _location(frozen)
    if hasattr(family, "xk"):
        return listed_distribution(family.xk + shift, family.pk)
    # SciPy takes the shift off in floating point, and so misses atoms such as 4.1 - 0.1.
    shapes = {key: value for key, value in frozen.kwds.items() if key != "loc"}
    whole = family(*frozen.args[: family.numargs], **shapes)
    low, high = (np.asarray(end, float).item() for end in whole.support())
    if _is_users_own(family):
        subclasses.check_masses(whole.pmf, (low, high))
    own = Univariate(
        whole.ppf, whole.isf, whole.logcdf, whole.logsf, whole.logpmf, (low, high), discrete=True
    )
    has_sf, has_cdf = (not _inherits(family, stats.rv_discrete, name) for name in ("_sf", "_cdf"))
    return _shifted(_with_summed_tails(own, has_sf, has_cdf), shift)


def _with_summed_tails(own: Univariate, has_sf: bool, has_cdf: bool) -> Univariate:
    """A distribution on whole numbers, with its tails summed from its masses wherever that can be done."""
    summed = None
    support = stretch_with_mass(own.log_density, own.ppf(np.array([0.5])).item(), *own.support)
    if support is not None:
        summed = tails_on_whole_numbers(own.log_density, *support, patient=True)
    if summed is None and not has_sf and math.isfinite(own.support[0]):
        support = own.support
        summed = tails_on_whole_numbers(own.log_density, *support, patient=not has_cdf)
    if summed is None or support is None:
        return own
    return replace(own, ppf=_unknown, isf=_unknown, log_cdf=summed[0], log_sf=summed[1], support=support)


def _shifted(whole: Univariate, shift: float) -> Univariate:
    """Whole numbers moved by `shift`. SciPy interpolates some families between atoms, so round down."""

    def unshifted(x: np.ndarray) -> np.ndarray:
        nearest = np.round(x - shift)
        return np.where(np.abs(x - shift - nearest) < 1e-6, nearest, x - shift)

    return Univariate(
        lambda tail: whole.ppf(tail) + shift,
        lambda tail: whole.isf(tail) + shift,
        lambda x: whole.log_cdf(np.floor(unshifted(x))),
        lambda x: whole.log_sf(np.floor(unshifted(x))),
        lambda x: whole.log_density(unshifted(x)),
        (whole.support[0] + shift, whole.support[1] + shift),
        discrete=True,
    )


def listed_distribution(values: np.ndarray, masses: np.ndarray) -> Univariate:
    """The distribution with these rising `values` `(k,)`. SciPy's own takes memory for k numbers a point."""
    atoms, log_masses = values[masses > 0].astype(float), np.log(masses[masses > 0] / masses.sum())
    log_lower, log_upper = summed_tails(log_masses)

    def log_mass(x: np.ndarray) -> np.ndarray:
        index = np.searchsorted(atoms, x).clip(max=len(atoms) - 1)
        return np.where(atoms[index] == x, log_masses[index], -np.inf)

    return Univariate(
        _unknown,
        _unknown,
        lambda x: log_lower[np.searchsorted(atoms, x, "right")],
        lambda x: log_upper[np.searchsorted(atoms, x, "right")],
        log_mass,
        (atoms[0], atoms[-1]),
        discrete=True,
        atoms=atoms,
    )


def _new_style_distribution(variable: Any) -> Univariate:
    support = _checked_support(variable, str(variable))
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__)
    functions = variable.icdf, variable.iccdf, variable.logcdf, variable.logccdf
    if discrete:
        with quiet():
            own = Univariate(*functions, variable.logpmf, support, discrete=True)
            return _shifted(_with_summed_tails(own, has_sf=False, has_cdf=True), 0)
    base = variable
    while type(base).__name__ == "ShiftedScaledDistribution":
        base = getattr(base, "_dist", None)
    is_normal = isinstance(base, stats.Normal)
    normal = (variable.mean().item(), variable.standard_deviation().item()) if is_normal else None
    distribution = Univariate(*functions, variable.logpdf, support, normal=normal)
    formulas = vars(type(base)).keys() if type(base).__name__ == "CustomDistribution" else ()
    if not {"_icdf_formula", "_cdf_formula"} <= set(formulas):
        return distribution
    with quiet():
        return subclasses.checked_for_atoms(distribution, variable.cdf, variable.ccdf, has_cdf=True)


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


def _torch_distribution(distribution: Any) -> Univariate:
    name = type(distribution).__name__
    if distribution.batch_shape.numel() != 1 or distribution.event_shape.numel() != 1:
        raise ValueError(f"this {name} holds several variables; {_ONE_EACH}")
    if name in _SCIPY_TWINS and type(distribution) is getattr(td, name, None):
        parameters, twin = _SCIPY_TWINS[name]
        return _frozen_distribution(twin(*(getattr(distribution, key).item() for key in parameters)))
    if isinstance(distribution, td.Categorical):
        probs = distribution.probs.detach().cpu().double().numpy().ravel()
        return listed_distribution(np.arange(len(probs)), probs)
    if isinstance(distribution, td.MixtureSameFamily):
        return _mixture_distribution(distribution)
    if isinstance(distribution, td.TransformedDistribution):
        return _transformed_distribution(_torch_distribution(distribution.base_dist), distribution.transforms)
    raise TypeError(f"torch's {name} has no quantile function that is exact in the tails; use SciPy's")


def _mixture_distribution(mixture: td.MixtureSameFamily) -> Univariate:
    family = mixture.component_distribution
    if type(family).__name__ not in _SCIPY_TWINS:
        raise TypeError(f"a mixture of torch's {type(family).__name__} is not supported; use stats.Mixture")
    parameters, twin = _SCIPY_TWINS[type(family).__name__]
    columns = [getattr(family, key).flatten().tolist() for key in parameters]
    distributions = [_frozen_distribution(twin(*values)) for values in zip(*columns, strict=True)]
    log_share = mixture.mixture_distribution.logits.detach().cpu().double().flatten().log_softmax(0).numpy()

    def mixed(function: str) -> ArrayFn:
        return lambda x: special.logsumexp(
            np.stack([getattr(distribution, function)(x) for distribution in distributions], -1) + log_share,
            -1,
        )

    support = (
        min(distribution.support[0] for distribution in distributions),
        max(distribution.support[1] for distribution in distributions),
    )
    functions = mixed("log_cdf"), mixed("log_sf"), mixed("log_density")
    return Univariate(_unknown, _unknown, *functions, support, distributions[0].discrete, exact_tails=True)


def _transformed_distribution(base: Univariate, transforms: list[td.Transform]) -> Univariate:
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
    return Univariate(
        lambda tail: forward(lower[0](tail)),
        lambda tail: forward(upper[0](tail)),
        lambda x: lower[1](inverse(np.clip(x, low, high))),
        lambda x: upper[1](inverse(np.clip(x, low, high))),
        lambda x: np.where((x < low) | (x > high), -np.inf, base.log_density(inverse(x)) - log_slope(x)),
        (low, high),
    )
