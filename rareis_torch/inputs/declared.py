"""Inputs declared as plain data, by SciPy's names, so that a model that runs elsewhere needs no Python."""

from __future__ import annotations

import difflib
import os
import reprlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from rareis_torch._utils.validation import finite_number, positive_number
from rareis_torch.inputs.copulas import MOST_CORRELATED, Copula, GaussianCopula, StudentCopula
from rareis_torch.inputs.empirical import Empirical, Pareto, distribution_above
from rareis_torch.inputs.gumbel import GumbelCopula
from rareis_torch.inputs.joint import MOST_INPUTS, Inputs
from rareis_torch.inputs.time_series import TimeSeries
from rareis_torch.inputs.univariate import Univariate
from rareis_torch.io.yaml_file import read_yaml

_FAMILY = (stats.rv_continuous, stats.rv_discrete)
_EXAMPLE = "{distribution: norm, loc: 0, scale: 1}"
_USUAL_NAMES = {
    "normal": "norm",
    "gaussian": "norm",
    "lognormal": "lognorm",
    "exponential": "expon",
    "student": "t",
    "weibull": "weibull_min",
    "gumbel": "gumbel_r",
    "binomial": "binom",
    "triangular": "triang",
}
_MATRICES = ("corr", "spearman", "kendall")


def declared_inputs(inputs: Mapping[str, Any], copula: Mapping[str, Any] | None = None) -> Inputs:
    """Build `Inputs` from plain data, in which a number may also be written as text.

    Args:
        inputs: By name, a number or `{distribution: <SciPy's name>, <parameter>: <number>, ...}`.
        copula: `{name: gaussian, corr: ...}` or `{name: student, corr: ..., df: ...}`. In place of `corr`,
            `spearman` or `kendall` gives rank correlations. Or `{name: gumbel, theta: ...}`.
    """
    if not isinstance(inputs, Mapping) or not inputs:
        raise ValueError(f"inputs must name each input, as in x: {_EXAMPLE}, not {reprlib.repr(inputs)}.")
    if len(inputs) > MOST_INPUTS:
        raise ValueError(f"inputs has {len(inputs):,} entries; the limit is {MOST_INPUTS:,}.")
    marginals = {}
    for name, entry in inputs.items():
        if name is None or isinstance(name, bool):
            raise ValueError(f"The name of an input was read as {name}. Put it in quotes.")
        try:
            marginals[name] = _entry(entry)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Input {name!r}: {error}") from None
    return Inputs(marginals, None if copula is None else _copula(copula))


def inputs_from_yaml(path: str | os.PathLike[str], encoding: str | None = None) -> Inputs:
    path = Path(path).expanduser()
    document = read_yaml(path, encoding)
    try:
        keys = _keys("The file", document, required=("inputs",), optional=("copula",))
        return declared_inputs(keys["inputs"], keys.get("copula"))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _entry(entry: Any) -> Any:
    """A marginal, or a time series if it has the key `steps`."""
    given = (
        {str(key).strip().lower(): value for key, value in entry.items()}
        if isinstance(entry, Mapping)
        else {}
    )
    if not given.keys() & {"steps", "step", "series"}:
        return declared_marginal(entry)
    if "steps" not in given:
        raise ValueError("a time series needs its number of steps, as in steps: 12.")
    steps = _number("steps", given.pop("steps"))
    steps = int(steps) if float(steps).is_integer() else steps
    if "series" not in given:
        if "distribution" not in given and any(isinstance(own, Mapping) for own in given.values()):
            raise ValueError(f"put its series under the key series, as in series: {{stock: {_EXAMPLE}}}.")
        return TimeSeries(declared_marginal(given), steps=steps)  # type: ignore[arg-type]
    series = _keys("A time series", entry, required=("steps", "series"), optional=())["series"]
    if not isinstance(series, Mapping) or "distribution" in series:
        raise ValueError(f"series must name each series, as in stock: {_EXAMPLE}.")
    return TimeSeries({name: declared_marginal(own) for name, own in series.items()}, steps=steps)  # type: ignore[arg-type]


def declared_marginal(entry: Any) -> Any:
    """A number or a distribution, as `Inputs` takes them."""
    if not isinstance(entry, Mapping):
        try:
            number = _number("it", entry)
            # A program may need a constant as an integer, so one that was written without a point stays one.
            return int(number) if str(entry).strip().lstrip("+-−").isdecimal() else number
        except TypeError:
            raise ValueError(
                f"give a number, or a distribution such as {_EXAMPLE}, not {reprlib.repr(entry)}."
            ) from None
    given = {str(key).strip().lower(): value for key, value in entry.items()}
    if not isinstance(given.get("distribution"), str):
        raise ValueError(f"name its distribution, as in {_EXAMPLE}.")
    if given["distribution"].strip().lower() == "empirical":
        return _empirical(entry)
    family = scipy_family(given["distribution"])
    shapes = shape_names(family)
    optional = ("loc", "scale", "above") if isinstance(family, stats.rv_continuous) else ("loc",)
    keys = _keys(family.name, entry, required=("distribution", *shapes), optional=optional)
    parameters = {key: _number(key, value) for key, value in keys.items() if key != "distribution"}
    above = parameters.pop("above", None)
    return family(**parameters) if above is None else distribution_above(family(**parameters), above)


def _empirical(entry: Any) -> Univariate:
    sides = ("lower_tail", "upper_tail")
    keys = _keys("empirical", entry, required=("distribution", "values", "probabilities"), optional=sides)
    knots = []
    for name in ("values", "probabilities"):
        if not _is_list(keys[name]):
            raise ValueError(f"{name} must be a list of numbers, not {reprlib.repr(keys[name])}.")
        knots.append(np.array([_number(f"Each of {name}", value) for value in keys[name]]))
    lower, upper = (None if keys.get(side) is None else _pareto(side, keys[side]) for side in sides)
    return Empirical(knots[0], knots[1], lower, upper).distribution()


def _pareto(side: str, entry: Any) -> Pareto:
    keys = _keys(side, entry, required=("shape", "scale"))
    return Pareto(_number("shape", keys["shape"]), positive_number("scale", _number("scale", keys["scale"])))


def scipy_family(name: str) -> Any:
    """The family of `scipy.stats` with this name."""
    key = name.strip().lower().removeprefix("scipy.").removeprefix("stats.")
    families = {own: family for own, family in vars(stats).items() if isinstance(family, _FAMILY)}
    if key in families:
        return families[key]
    near = [_USUAL_NAMES[key]] if key in _USUAL_NAMES else difflib.get_close_matches(key, families, 3)
    hint = f" Did you mean {' or '.join(near)}?" if near else ""
    raise ValueError(f"scipy.stats has no distribution named {name!r}.{hint}")


def shape_names(family: Any) -> list[str]:
    return family.shapes.replace(",", " ").split() if family.shapes else []


def _copula(entry: Any) -> Copula | None:
    keys = _keys("copula", entry, required=("name",), optional=(*_MATRICES, "df", "theta"))
    name = keys["name"].strip().lower() if isinstance(keys["name"], str) else reprlib.repr(keys["name"])
    if name == "independent":
        _keys("An independent copula", entry, required=("name",))
        return None
    if name == "gumbel":
        key = "kendall" if "kendall" in keys and "theta" not in keys else "theta"
        _keys("A gumbel copula", entry, required=("name", key))
        if key == "theta":
            return GumbelCopula(_number(key, keys[key]))
        return GumbelCopula.from_kendall(_matrix(key, keys[key]))
    if name not in ("gaussian", "student"):
        raise ValueError(
            f"The copula's name must be gaussian, student, gumbel or independent, not {name!r:.200}."
        )
    given = [key for key in _MATRICES if key in keys]
    if len(given) != 1:
        raise ValueError(f"A {name} copula needs one of {', '.join(_MATRICES)}.")
    kind, further = (StudentCopula, ("df",)) if name == "student" else (GaussianCopula, ())
    _keys(f"A {name} copula", entry, required=("name", *given, *further))
    build: Any = kind if given == ["corr"] else getattr(kind, f"from_{given[0]}")
    return build(_matrix(given[0], keys[given[0]]), *(_number(key, keys[key]) for key in further))


def _keys(owner: str, entry: Any, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Any]:
    """A mapping's entries, in any letter case. A mistyped key is refused, since it would be ignored."""
    known = [*required, *optional]
    if not isinstance(entry, Mapping):
        raise ValueError(f"{owner} must have the keys {', '.join(known)}, but is {reprlib.repr(entry)}.")
    folded = {key.lower(): key for key in known}
    keys = {}
    for given, value in entry.items():
        text = str(given).strip()
        key = text if text in known else folded.get(text.lower())
        if key is None:
            hint = " Write decimals with a point." if text.isdigit() else ""
            hint = " Put a space after the colon." if ":" in text else hint
            raise ValueError(f"{owner} has no key {text!r}; its keys are {', '.join(known)}.{hint}")
        if key in keys:
            raise ValueError(f"{owner} has the key {key!r} twice.")
        keys[key] = value
    if missing := [key for key in required if key not in keys]:
        raise ValueError(f"{owner} needs {' and '.join(missing)}.")
    return keys


def _is_list(value: Any) -> bool:
    return isinstance(value, (Sequence, np.ndarray)) and not isinstance(value, (str, bytes))


def _number(name: str, value: Any) -> float:
    if _is_list(value) or isinstance(value, Mapping):
        raise TypeError(f"{name} must be a number, not {reprlib.repr(value)}.")
    if isinstance(value, str):
        try:
            value = float(value.replace("−", "-"))
        except ValueError:
            raise TypeError(f"{name} must be a number such as 1234.5, not {reprlib.repr(value)}.") from None
    return finite_number(name, value)


def _matrix(name: str, rows: Any) -> Any:
    if not _is_list(rows):
        return _number(name, rows)
    if len(rows) > MOST_CORRELATED:
        raise ValueError(f"{name} has {len(rows):,} rows; the limit is {MOST_CORRELATED:,}.")
    if not all(_is_list(row) and len(row) == len(rows) for row in rows):
        raise ValueError(f"{name} must be a square matrix, such as [[1, 0.5], [0.5, 1]].")
    return [[_number(f"Each entry of {name}", value) for value in row] for row in rows]
