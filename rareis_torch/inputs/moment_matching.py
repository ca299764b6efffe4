"""The member of a SciPy family that has a given mean and standard deviation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import optimize, stats

from rareis_torch.inputs.univariate import quiet

_SHAPES_TRIED = np.geomspace(1e-2, 1e5, 141)


def shape_names(family: Any) -> list[str]:
    return family.shapes.replace(",", " ").split() if family.shapes else []


def with_moments(family: Any, mean: float, std: float | None, given: dict[str, float]) -> Any:
    """The moments decide the parameters that are not `given`."""
    missing = [name for name in shape_names(family) if name not in given]
    with quiet():
        if isinstance(family, stats.rv_discrete):
            found = _of_count(family, mean - given.get("loc", 0), std, given)
        elif family.name == "beta" and len(missing) == 2:
            found = _of_beta(mean, std, given)
        elif len(missing) > 1 or "scale" in given:
            others = " and ".join(missing[1:]) if len(missing) > 1 else "no scale"
            raise ValueError(f"{family.name} takes a mean only with {others}.")
        else:
            found = _of_scale_family(family, mean, std, given, missing)
        distribution = family(**given | found)
        actual_mean, variance = map(float, distribution.stats())
    is_met = math.isclose(actual_mean, mean, rel_tol=1e-6, abs_tol=1e-6 * (std or 0))
    if not is_met or (std is not None and not math.isclose(variance**0.5, std, rel_tol=1e-4)):
        deviation = "" if std is None else f" and a standard deviation of {std:g}"
        raise ValueError(f"no {family.name} with these parameters has a mean of {mean:g}{deviation}.")
    return distribution


def _of_count(family: Any, mean: float, std: float | None, given: dict[str, float]) -> dict[str, float]:
    if given.keys() & set(shape_names(family)) - {"n"} or mean <= 0:
        raise ValueError(f"give {family.name} either its own parameters or a mean above 0.")
    if family.name == "nbinom":
        n = given["n"] if "n" in given else mean**2 / max(_needed(std, family) ** 2 - mean, 1e-300)
        return {"n": n, "p": n / (n + mean)}
    if family.name == "binom" and "n" in given:
        return {"p": mean / given["n"]}
    if family.name not in ("poisson", "bernoulli"):
        raise ValueError(f"give {family.name} its own parameters, {family.shapes}.")
    return {family.shapes: mean}


def _of_beta(mean: float, std: float | None, given: dict[str, float]) -> dict[str, float]:
    width = given.get("scale", 1.0)
    place = (mean - given.get("loc", 0.0)) / width
    size = place * (1 - place) / (_needed(std, stats.beta) / width) ** 2 - 1
    return {"a": place * size, "b": (1 - place) * size}


def _of_scale_family(
    family: Any, mean: float, std: float | None, given: dict[str, float], missing: list[str]
) -> dict[str, float]:
    shapes = {name: value for name, value in given.items() if name != "loc"}
    excess = mean - given.get("loc", 0.0)
    if missing:
        # The shape sets the coefficient of variation, and the scale then sets the mean.
        shapes[missing[0]] = _shape_for(
            family, shapes, missing[0], _needed(std, family) / excess if excess > 0 else math.nan
        )
    unit_mean, unit_variance = map(float, family.stats(**shapes))
    # A family that starts at 0 stays there, unless a deviation asks for more than its scale can give.
    if (
        family.support(**shapes)[0] >= 0
        and family.name != "uniform"
        and (missing or std is None or "loc" in given)
    ):
        return shapes | {"scale": excess / unit_mean}
    if "loc" in given:
        raise ValueError("give loc or mean, not both.")
    scale = _needed(std, family) / unit_variance**0.5
    return shapes | {"loc": mean - scale * unit_mean, "scale": scale}


def _shape_for(family: Any, shapes: dict[str, float], name: str, cv: float) -> float:
    if family.name in ("lognorm", "gamma"):
        return math.sqrt(math.log1p(cv * cv)) if family.name == "lognorm" else cv**-2
    if not family.support(**shapes, **{name: 2.0})[0] >= 0:
        raise ValueError(f"{family.name} needs {name} beside its mean.")

    def gap(shape: Any) -> Any:
        mean, variance = family.stats(**shapes, **{name: shape})
        return np.sqrt(variance) / mean - cv

    tried = np.r_[-_SHAPES_TRIED[:40][::-1], _SHAPES_TRIED]
    # Where the variance ends, the coefficient rises without bound.
    gaps = np.nan_to_num(gap(tried), nan=1e300, posinf=1e300)
    crossings = np.flatnonzero(np.sign(gaps[1:]) != np.sign(gaps[:-1]))
    if not len(crossings):
        return math.nan
    first = crossings[np.argmin(np.minimum(np.abs(gaps[crossings]), np.abs(gaps[crossings + 1])))]
    return optimize.bisect(
        lambda own: np.nan_to_num(gap(own), nan=1e300, posinf=1e300), *tried[first : first + 2]
    )


def _needed(std: float | None, family: Any) -> float:
    if std is None:
        raise ValueError(f"{family.name} needs std or cv beside its mean.")
    return std
