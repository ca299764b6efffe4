"""One distribution, declared as plain data: by SciPy's parameters, or as people usually state it."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from rareis_torch._utils.validation import positive_number
from rareis_torch.inputs.empirical import Empirical, Pareto, distribution_above
from rareis_torch.inputs.moment_matching import shape_names, with_moments
from rareis_torch.inputs.plain_data import as_typed, checked_keys, is_list, typed_number
from rareis_torch.inputs.transformed import truncated, with_zeros
from rareis_torch.inputs.univariate import Univariate

EXAMPLE = "{distribution: normal, mean: 0, std: 1}"
_FAMILY = (stats.rv_continuous, stats.rv_discrete)
_USUAL_NAMES = {
    "normal": "norm",
    "gaussian": "norm",
    "lognormal": "lognorm",
    "exponential": "expon",
    "student": "t",
    "studentt": "t",
    "weibull": "weibull_min",
    "gumbel": "gumbel_r",
    "binomial": "binom",
    "negativebinomial": "nbinom",
    "triangular": "triang",
    "truncatednormal": "truncnorm",
    "pert": "pert",
}
USUAL_KEYS = {
    **dict.fromkeys(("sd", "stdev", "stddev", "st_dev", "std_dev", "standard_deviation"), "std"),
    "minimum": "min",
    "maximum": "max",
    "most_likely": "mode",
}
# These are stated by their range, so `lower` and `upper` may stand for `min` and `max`.
_ON_A_RANGE = ("uniform", "triang", "pert", "beta")
_NO_BOUNDS = (("lower", "-inf"), ("upper", "inf"))
_MOMENTS, _RANGE = ("mean", "std", "cv"), ("min", "mode", "max")


def declared_marginal(entry: Any) -> Any:
    """A number or a distribution, as `Inputs` takes them."""
    if not isinstance(entry, Mapping):
        try:
            number = typed_number("it", entry)
            # A program may need a constant as an integer, so one that was written without a point stays one.
            return int(number) if str(entry).strip().lstrip("+-−").isdecimal() else number
        except TypeError:
            raise ValueError(
                f"give a number, or a distribution such as {EXAMPLE}, not {as_typed(entry)}."
            ) from None
    given = {str(key).strip().lower(): value for key, value in entry.items()}
    if not isinstance(given.get("distribution"), str):
        raise ValueError(f"name its distribution, as in {EXAMPLE}.")
    if given["distribution"].strip().lower() == "empirical":
        return _empirical(entry)
    name, entry = (
        family_name(given["distribution"]),
        {USUAL_KEYS.get(str(k).strip().lower(), k): v for k, v in entry.items()},
    )
    if len(entry) < len(given):
        raise ValueError("it gives one parameter under two names.")
    typed = given["distribution"].strip()
    if name not in _ON_A_RANGE and (ends := {str(key).strip().lower() for key in entry} & {"min", "max"}):
        raise ValueError(f"{typed} has no {min(ends)}. To cut it off, give lower and upper.")
    keys = checked_keys(typed, entry, required=("distribution",), optional=_known_keys(name))
    keys = {key: own for key, own in keys.items() if (key, str(own).replace(".", "")) not in _NO_BOUNDS}
    numbers = {key: typed_number(key, value) for key, value in keys.items() if key != "distribution"}
    above, zero_probability = numbers.pop("above", None), numbers.pop("zero_probability", None)
    if name in _ON_A_RANGE and not numbers.keys() & {"loc", "scale", "min", "max"}:
        is_range = {"lower", "upper"} <= numbers.keys() and (name != "uniform" or "mean" not in numbers)
        numbers |= {"min": numbers.pop("lower"), "max": numbers.pop("upper")} if is_range else {}
    lower, upper = numbers.pop("lower", -math.inf), numbers.pop("upper", math.inf)

    distribution = _distribution(name, numbers)
    if above is not None:
        distribution = distribution_above(distribution, above)
    if (lower, upper) != (-math.inf, math.inf):
        distribution = truncated(distribution, lower, upper)
    return distribution if not zero_probability else with_zeros(distribution, zero_probability)


def family_name(name: str) -> str:
    """SciPy's name for the family, or "pert"."""
    key = name.strip().lower().removeprefix("scipy.").removeprefix("stats.")
    families = [own for own, family in vars(stats).items() if isinstance(family, _FAMILY)]
    if (key := key if key in families else _USUAL_NAMES.get(re.sub("[ _-]", "", key), key)) in (
        *families,
        "pert",
    ):
        return key
    near = difflib.get_close_matches(key, [*_USUAL_NAMES, *families], 3)
    hint = f" Did you mean {' or '.join(near)}?" if near else ""
    raise ValueError(f"There is no distribution named {name!r}.{hint}")


def _known_keys(name: str) -> list[str]:
    if name == "pert":
        return [*_RANGE, "lower", "upper", "zero_probability"]
    family = getattr(stats, name)
    own = [*shape_names(family), "loc", *["scale", "above"] * isinstance(family, stats.rv_continuous)]
    own += ["mu", "sigma"] * (name in ("norm", "lognorm", "truncnorm")) + ["mode"] * (name == "triang")
    return [*own, *_MOMENTS, "lower", "upper", "zero_probability", *["min", "max"] * (name in _ON_A_RANGE)]


def _distribution(name: str, numbers: dict[str, float]) -> Any:
    """The frozen SciPy distribution, before any truncation."""
    if name == "truncnorm" and not numbers.keys() & {"a", "b"}:
        name = "norm"
    if numbers.keys() & set(_RANGE) or name == "pert":
        return _on_range(name, numbers)
    if name == "lognorm" and "sigma" in numbers and "s" not in numbers:
        numbers["s"] = numbers.pop("sigma")
    if name == "lognorm" and "mu" in numbers and "scale" not in numbers:
        if abs(mu := numbers.pop("mu")) > 100:
            raise ValueError(
                f"mu is the mean of the logarithm, and cannot be {mu:g}. Did you mean mean and std?"
            )
        numbers["scale"] = math.exp(mu)
    if name == "norm":
        # For a normal, the three ways to say it are the same.
        for usual, others in (("mean", ("mu", "loc")), ("std", ("sigma", "scale"))):
            if len(found := [key for key in (usual, *others) if key in numbers]) > 1:
                raise ValueError(f"give {found[0]} or {found[1]}, not both.")
            if found and numbers.keys() & {"mu", "sigma", *_MOMENTS}:
                numbers[usual] = numbers.pop(found[0])
    family = getattr(stats, name)
    if extra := (numbers.keys() & {"mu", "sigma"}) - set(shape_names(family)):
        raise ValueError(f"{min(extra)} repeats one of its other parameters.")
    if numbers.keys() & set(_MOMENTS):
        return with_moments(family, *_mean_and_deviation(numbers), numbers)
    if missing := [key for key in shape_names(family) if key not in numbers]:
        raise ValueError(f"{name} needs {' and '.join(missing)}, or a mean with std or cv.")
    return family(**numbers)


def _mean_and_deviation(numbers: dict[str, float]) -> tuple[float, float | None]:
    """Takes them out of `numbers`."""
    mean, std, cv = (numbers.pop(key, None) for key in _MOMENTS)
    if mean is None or (std is not None and cv is not None):
        raise ValueError("give the mean, with either std or cv.")
    if cv is not None:
        return mean, positive_number("cv times the mean", positive_number("cv", cv) * abs(mean))
    return mean, None if std is None else positive_number("std", std)


def _on_range(name: str, numbers: dict[str, float]) -> Any:
    if name == "beta":
        further = [key for key in (*_MOMENTS, "a", "b") if key in numbers]
    else:
        further = ["mode"] * (name != "uniform")
    checked_keys(f"{name} by its range", numbers, required=("min", *further, "max"))
    low, high = numbers.pop("min"), numbers.pop("max")
    if not low < high or not low <= numbers.get("mode", low) <= high:
        raise ValueError("min must be below max" + ", with the mode between them" * ("mode" in numbers) + ".")
    if "mode" in numbers:
        place = (numbers.pop("mode") - low) / (high - low)
        numbers = {"c": place} if name == "triang" else {"a": 1 + 4 * place, "b": 5 - 4 * place}
    return _distribution("beta" if name == "pert" else name, numbers | {"loc": low, "scale": high - low})


def _empirical(entry: Any) -> Univariate:
    sides = ("lower_tail", "upper_tail")
    keys = checked_keys(
        "empirical", entry, required=("distribution", "values", "probabilities"), optional=sides
    )
    knots = []
    for name in ("values", "probabilities"):
        if not is_list(keys[name]):
            raise ValueError(f"{name} must be a list of numbers, not {as_typed(keys[name])}.")
        knots.append(np.array([typed_number(f"Each of {name}", value) for value in keys[name]]))
    lower, upper = (None if keys.get(side) is None else _pareto(side, keys[side]) for side in sides)
    return Empirical(knots[0], knots[1], lower, upper).distribution()


def _pareto(side: str, entry: Any) -> Pareto:
    keys = checked_keys(side, entry, required=("shape", "scale"))
    return Pareto(
        typed_number("shape", keys["shape"]), positive_number("scale", typed_number("scale", keys["scale"]))
    )
