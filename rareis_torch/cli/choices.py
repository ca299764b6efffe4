"""From the settings of a config group to a measure, a surrogate or an estimator."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rareis_torch import measures
from rareis_torch.cli.user_file import object_from_file
from rareis_torch.estimators import CIS, DRIS, DRM, Crude, Estimator, PivotDRM, SequentialExit, Twisting
from rareis_torch.measures import Measure
from rareis_torch.measures.base import LevelMeasure
from rareis_torch.problems import ModelFreeProblem, Problem, Risk, WorstCase, WorstRisk

OPEN_MEASURE = {"name": "default", "level": None, "alpha": None}
_OPEN_ESTIMATOR = {"name": "drm", "rounds": None, "effort": 1.0}
_WITHOUT_SURROGATE = {
    "crude": Crude,
    "cis": CIS,
    "dris": DRIS,
    "twisting": Twisting,
    "sequential_exit": SequentialExit,
}


def measure_class(name: str) -> type[Measure] | None:
    """The exported measure that has this name, in lower case and with underscores."""
    exported = {key.lower(): getattr(measures, key) for key in set(measures.__all__) - {"Measure", "Reading"}}
    return exported.get(name.replace("_", ""))


def chosen_measures(name: str, **keys: Any) -> dict[str, Measure]:
    if name == "default":
        return chosen_measures("value_at_risk", **keys) | chosen_measures("expected_shortfall", **keys)
    if (kind := measure_class(str(name))) is None:
        raise unknown("measure", name)
    if issubclass(kind, LevelMeasure) and keys.get("level") is None and keys.get("alpha") is None:
        keys["level"] = kind.usual_level
    return {name: kind(**keys)}


@contextmanager
def chosen_surrogates(keys: Mapping[str, Any], typed_in: Path) -> Iterator[list[Any]]:
    names = [name for name, is_on in keys.items() if is_on and name != "object"]
    if "object" not in keys:
        yield names
        return
    with object_from_file(str(keys["object"]), typed_in, "surrogate") as own:
        yield [*names, *(own if isinstance(own, (list, tuple)) else [own])]


def chosen_estimator(offered: list[Any], name: str, **keys: Any) -> Estimator:
    if name in _WITHOUT_SURROGATE:
        return _WITHOUT_SURROGATE[name](**keys)
    if name not in ("drm", "pivot_drm"):
        raise unknown("estimator", name)
    return (DRM if name == "drm" else PivotDRM)(offered[0] if len(offered) == 1 else offered or None, **keys)


def model_free_estimator(
    settings: Mapping[str, Any], problem: ModelFreeProblem, chosen: Estimator | None
) -> Estimator | None:
    """`chosen`, or None for the problem's own default. A measure is refused."""
    if settings["measure"] != OPEN_MEASURE:
        raise ValueError(f"{problem} takes no measure. Leave out the measure keys.")
    # The default of the group was chosen before the file could be read.
    is_open = settings["problem"]["name"] == "file" and settings["estimator"] == _OPEN_ESTIMATOR
    return None if is_open else chosen


def with_worst_case(problem: Problem, settings: Mapping[str, Any]) -> Problem:
    """The problem's worst case, if the keys of `worst_case` ask for it. They override a file's own."""
    keys = settings.get("worst_case") or {}
    if not isinstance(keys, Mapping):
        raise ValueError(
            f"Write worst_case.radius={keys}. It may also have worst_case.order and worst_case.max_move."
        )
    given = {key: value for key, value in keys.items() if value is not None}
    if isinstance(problem, WorstRisk):
        given = asdict(problem.ball) | given
        problem = problem.event
    if not given:
        return problem
    if "radius" not in given:
        raise ValueError("A worst case needs worst_case.radius, such as worst_case.radius=0.05.")
    if isinstance(problem, Risk):
        if settings["repeats"] is not None:
            raise ValueError("repeats needs a known true answer. For a worst case, sweep the seed instead.")
        return WorstCase(problem, **given)
    raise ValueError(
        f"worst_case.radius is for a problem with a model, and {problem} has none. The worst case of a "
        "convex event is a problem of its own, such as problem=robust_bridge with problem.radius."
    )


def unknown(group: str, name: str) -> ValueError:
    return ValueError(f"{group}.name={name} is not known. Choose with {group}=...; see rareis --help.")
