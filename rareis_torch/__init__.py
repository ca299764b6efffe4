"""Tail risk and rare-event probabilities of expensive black-box models.

Names load on first use, so that `rareis --help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rareis_torch.blackbox import BlackBox, NestedModel, Program, Workbook
    from rareis_torch.errors import EstimateWarning, ModelError
    from rareis_torch.estimators import CIS, DRIS, DRM, Crude, PivotDRM, SequentialExit, Twisting
    from rareis_torch.events import Ball, Ellipsoid, Polyhedron, Sublevel
    from rareis_torch.inputs import GaussianCopula, GumbelCopula, Inputs, Scenarios, StudentCopula, TimeSeries
    from rareis_torch.measures import Distortion, Exceedance, ExpectedShortfall, PowerTail, ValueAtRisk
    from rareis_torch.problems import Expectation, Probability, Risk, WorstCase, WrongExit
    from rareis_torch.result import Estimate, load
    from rareis_torch.runs.calibration import calibrate
    from rareis_torch.runs.pipeline import Pipeline, Round, estimate
    from rareis_torch.surrogates.choice import NeuralSurrogate
    from rareis_torch.walks import Gap, GaussianWalk, IndependentWalk, Regions, Siegmund, SumIntersection

__version__ = "0.3.0"

__all__ = [
    "CIS",
    "DRIS",
    "DRM",
    "Ball",
    "BlackBox",
    "Crude",
    "Distortion",
    "Ellipsoid",
    "Estimate",
    "EstimateWarning",
    "Exceedance",
    "Expectation",
    "ExpectedShortfall",
    "Gap",
    "GaussianCopula",
    "GaussianWalk",
    "GumbelCopula",
    "IndependentWalk",
    "Inputs",
    "ModelError",
    "NestedModel",
    "NeuralSurrogate",
    "Pipeline",
    "PivotDRM",
    "Polyhedron",
    "PowerTail",
    "Probability",
    "Program",
    "Regions",
    "Risk",
    "Round",
    "Scenarios",
    "SequentialExit",
    "Siegmund",
    "StudentCopula",
    "Sublevel",
    "SumIntersection",
    "TimeSeries",
    "Twisting",
    "ValueAtRisk",
    "Workbook",
    "WorstCase",
    "WrongExit",
    "calibrate",
    "estimate",
    "load",
]

_HOMES = {
    "blackbox": ("BlackBox", "NestedModel", "Program", "Workbook"),
    "runs.calibration": ("calibrate",),
    "runs.pipeline": ("Pipeline", "Round", "estimate"),
    "errors": ("EstimateWarning", "ModelError"),
    "estimators": ("CIS", "DRIS", "DRM", "Crude", "PivotDRM", "SequentialExit", "Twisting"),
    "events": ("Ball", "Ellipsoid", "Polyhedron", "Sublevel"),
    "inputs": ("GaussianCopula", "GumbelCopula", "Inputs", "Scenarios", "StudentCopula", "TimeSeries"),
    "measures": ("Distortion", "Exceedance", "ExpectedShortfall", "PowerTail", "ValueAtRisk"),
    "problems": ("Expectation", "Probability", "Risk", "WorstCase", "WrongExit"),
    "result": ("Estimate", "load"),
    "surrogates.choice": ("NeuralSurrogate",),
    "walks": ("Gap", "GaussianWalk", "IndependentWalk", "Regions", "Siegmund", "SumIntersection"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
