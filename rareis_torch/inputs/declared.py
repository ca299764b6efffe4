"""Inputs declared as plain data, so that a model that runs elsewhere needs no Python."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rareis_torch._utils.arrays import Labelled
from rareis_torch.inputs.copulas import Copula, GaussianCopula, StudentCopula
from rareis_torch.inputs.correlation_matrices import MOST_CORRELATED
from rareis_torch.inputs.declared_marginals import EXAMPLE
from rareis_torch.inputs.entries import declared_entry
from rareis_torch.inputs.gumbel import GumbelCopula
from rareis_torch.inputs.joint import MOST_INPUTS, Inputs
from rareis_torch.inputs.plain_data import as_typed, checked_keys, is_list, typed_number
from rareis_torch.io.yaml_file import read_yaml

MATRICES = ("corr", "pearson", "spearman", "kendall")


def declared_inputs(inputs: Mapping[str, Any], copula: Mapping[str, Any] | None = None) -> Inputs:
    """Build `Inputs` from plain data, in which a number may also be written as text.

    Args:
        inputs: By name, a number or `{distribution: <SciPy's name>, <parameter>: <number>, ...}`.
        copula: `{name: gaussian, corr: ...}` or `{name: student, corr: ..., df: ...}`. In place of `corr`,
            `pearson`, `spearman` or `kendall` gives other correlations. Or `{name: gumbel, theta: ...}`.
    """
    if not isinstance(inputs, Mapping) or not inputs:
        raise ValueError(f"inputs must name each input, as in x: {EXAMPLE}, not {as_typed(inputs)}.")
    if len(inputs) > MOST_INPUTS:
        raise ValueError(f"inputs has {len(inputs):,} entries; the limit is {MOST_INPUTS:,}.")
    marginals = {}
    for name, entry in inputs.items():
        if name is None or isinstance(name, bool):
            raise ValueError(f"The name of an input was read as {name}. Put it in quotes.")
        marginals[name] = declared_entry(name, entry)
    return Inputs(marginals, None if copula is None else _copula(copula))


def declared_in_yaml(
    path: str | os.PathLike[str], encoding: str | None = None
) -> tuple[Inputs, Mapping[str, Any]]:
    """The inputs, and their entries as the file has them."""
    path = Path(path).expanduser()
    document = read_yaml(path, encoding)
    try:
        keys = checked_keys("The file", document, required=("inputs",), optional=("copula",))
        return declared_inputs(keys["inputs"], keys.get("copula")), keys["inputs"]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _copula(entry: Any) -> Copula | None:
    keys = checked_keys("copula", entry, required=("name",), optional=(*MATRICES, "df", "theta", "repair"))
    name = keys["name"].strip().lower() if isinstance(keys["name"], str) else ""
    name = {"normal": "gaussian", "t": "student"}.get(name, name)
    if name == "independent":
        checked_keys("An independent copula", entry, required=("name",))
        return None
    if name == "gumbel":
        key = "kendall" if "kendall" in keys and "theta" not in keys else "theta"
        checked_keys("A gumbel copula", entry, required=("name", key))
        if key == "theta":
            return GumbelCopula(typed_number(key, keys[key]))
        return GumbelCopula.from_kendall(_matrix(key, keys[key]))
    if name not in ("gaussian", "student"):
        typed = as_typed(keys["name"])
        raise ValueError(f"The copula's name must be gaussian, student, gumbel or independent, not {typed}.")
    given = [key for key in MATRICES if key in keys]
    if len(given) != 1:
        raise ValueError(f"A {name} copula needs one of {', '.join(MATRICES)}.")
    kind, further = (StudentCopula, ("df",)) if name == "student" else (GaussianCopula, ())
    checked_keys(f"A {name} copula", entry, required=("name", *given, *further), optional=("repair",))
    if given == ["pearson"] and name == "student":
        raise ValueError(
            "Only a gaussian copula takes pearson. Give a student one corr, spearman or kendall."
        )
    if (repair := str(keys.get("repair", False)).strip().lower()) not in ("true", "false", "yes", "no"):
        raise ValueError(f"repair must be true or false, not {keys['repair']!r:.50}.")
    build: Any = kind if given == ["corr"] else getattr(kind, f"from_{given[0]}")
    numbers = (typed_number(key, keys[key]) for key in further)
    return build(_matrix(given[0], keys[given[0]]), *numbers, repair=repair in ("true", "yes"))


def _matrix(name: str, rows: Any) -> Any:
    if isinstance(rows, Labelled):
        return rows
    if not is_list(rows):
        return typed_number(name, rows)
    if len(rows) > MOST_CORRELATED:
        raise ValueError(f"{name} has {len(rows):,} rows; the limit is {MOST_CORRELATED:,}.")
    if not all(is_list(row) and len(row) == len(rows) for row in rows):
        raise ValueError(f"{name} must be a square matrix, such as [[1, 0.5], [0.5, 1]].")
    return [[typed_number(f"Each entry of {name}", value) for value in row] for row in rows]
