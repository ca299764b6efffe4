"""OpenTURNS' estimators of a failure probability, set up as an expert would with hindsight.

All work in standard normal space, on a vectorised function. Every call of a run counts, the search for
design points included. Pilot runs that choose a solver or a sample size are free, in calls and in time.
"""

from __future__ import annotations

import functools
import itertools
import math
import statistics
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import openturns as ot
from scipy.interpolate import CubicSpline

import rareis_torch as rt
from benchmarks.cases import CASES
from benchmarks.log import Record

ot.Log.Show(ot.Log.NONE)
# MultiFORM ends with a costly integral for its own approximation, which is not used here.
ot.ResourceMap.SetAsUnsignedInteger("Genz-DefaultSampleSize", 256)

_Z_95 = 1.959964
# Methods with levels cannot be held to a budget exactly. Past this multiple of it, a run has failed.
_MOST_OVERSPEND = 2
_PILOT_SEEDS = (900_001, 900_002, 900_003)
_MOST_PILOT_CALLS = 20_000
_TABLE_END, _MOST_TABLE_ROWS = 10.0, 128
_MOST_INPUTS_FOR_NAIS = 50
_SOLVERS = (ot.AbdoRackwitz, ot.SQP, ot.Cobyla)
# Beyond this, the Hessians of SQP and the simplices of Cobyla eat the budget.
_MOST_INPUTS_FOR_ALL_SOLVERS = 20
# The origin first. A symmetric loss has no slope there, so the others start off it.
_START_DISTANCES = (0.0, 1.0, 1.0, 1.0, 3.0, 3.0, 3.0)


def _event(function: Any, threshold: float) -> Any:
    inputs = ot.RandomVector(ot.Normal(function.getInputDimension()))
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.Greater(), threshold)


@functools.cache
def _input_map(case_name: str) -> Callable[[np.ndarray], np.ndarray]:
    """Standard normal rows to inputs. SciPy's cost for each call would swamp the point-by-point methods."""
    inputs = CASES[case_name].model().inputs
    is_discrete = any(marginal.steps is not None for marginal, _ in inputs.groups)
    if inputs.copula is not None or inputs.fixed or is_discrete:
        return inputs.from_normal
    grid = np.linspace(-_TABLE_END, _TABLE_END, 2_001)
    coefficients = CubicSpline(grid, inputs.from_normal(np.repeat(grid[:, None], inputs.dim, 1))).c
    step, columns = grid[1] - grid[0], np.arange(inputs.dim)

    def from_normal(z: np.ndarray) -> np.ndarray:
        if len(z) > _MOST_TABLE_ROWS or not np.abs(z).max() < _TABLE_END - step:
            return inputs.from_normal(z)
        cells = ((z + _TABLE_END) / step).astype(int)
        (a, b, c, d), t = coefficients[:, cells, columns], z - grid[cells]
        return ((a * t + b) * t + c) * t + d

    # Normal inputs are mapped faster as they are.
    is_linear = np.allclose(coefficients[:2], 0, atol=1e-6 * np.abs(coefficients[2]).min())
    return inputs.from_normal if is_linear else from_normal


class _Run:
    """One attempt at a case: its event in OpenTURNS' terms, and the calls left."""

    def __init__(self, case_name: str, model: rt.BlackBox, budget: int, seed: int) -> None:
        ot.RandomGenerator.SetSeed(seed)
        self.model, self.budget, self.left, self.seed = model, budget, budget, seed
        self.threshold, self.dim = CASES[case_name].measure.threshold, model.inputs.dim
        self.from_normal = _input_map(case_name)
        self.function = ot.PythonFunction(self.dim, 1, func_sample=self._loss)
        # Forward differences take half the calls of the default, centred ones.
        self.function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-6, self.function.getEvaluation()))
        self.event = _event(self.function, self.threshold)

    def _loss(self, z: Any) -> np.ndarray:
        z = np.asarray(z)
        self.left -= len(z)
        if self.budget - self.left > _MOST_OVERSPEND * self.budget:
            raise RuntimeError(f"More than {_MOST_OVERSPEND} times the budget was needed.")
        return np.reshape(self.model.fn(self.from_normal(z)), (len(z), 1))


NewRun = Callable[[int], _Run]
Method = Callable[[_Run], Any]
# Each point with the probability of the half-space beyond it.
DesignPoints = dict[tuple[float, ...], float]


@functools.cache
def _pilot_runs(case_name: str, budget: int) -> NewRun:
    return functools.partial(_Run, case_name, CASES[case_name].model(), budget)


@functools.cache
def prepare(method: str, case_name: str, budget: int) -> Callable[[rt.BlackBox, int], Record]:
    """Make the pilot runs, and return the function from a model and a seed to the method's answer."""
    _input_map(case_name)
    simulate = _SET_UPS[method](_pilot_runs(case_name, min(budget, _MOST_PILOT_CALLS)))

    def solve(model: rt.BlackBox, seed: int) -> Record:
        result = simulate(_Run(case_name, model, budget, seed))
        value, stderr = result.getProbabilityEstimate(), math.sqrt(max(result.getVarianceEstimate(), 0))
        if not math.isfinite(value):
            raise RuntimeError(f"The estimate is {value}.")
        ci = (value - _Z_95 * stderr, value + _Z_95 * stderr)
        return {"value": value, "stderr": stderr, "ci": ci, "warnings": [], "diagnostics": {}}

    return solve


def _result(algorithm: Any, outer: int, block: int) -> Any:
    algorithm.setMaximumOuterSampling(outer)
    algorithm.setBlockSize(block)
    algorithm.setMaximumCoefficientOfVariation(-1.0)
    algorithm.setMaximumStandardDeviation(-1.0)
    algorithm.run()
    return algorithm.getResult()


def _design_points(run: _Run, solver_class: Any, start: np.ndarray, several: bool) -> DesignPoints:
    solver = solver_class()
    solver.setStartingPoint(start)
    solver.setMaximumCallsNumber(min(run.budget // 2, 2_000))
    solver.setMaximumIterationNumber(100)
    # A centre for sampling need not be exact, and calls spent on polishing it are lost to the sample.
    solver.setMaximumAbsoluteError(1e-3)
    solver.setMaximumRelativeError(1e-3)
    solver.setMaximumResidualError(1e-3)
    solver.setMaximumConstraintError(1e-2)
    solver.setCheckStatus(False)
    search = (ot.MultiFORM if several else ot.FORM)(solver, run.event)
    search.run()
    found = _true_points(
        run, search.getResult().getFORMResultCollection() if several else [search.getResult()]
    )
    if not found or run.left < run.budget // 10:
        raise RuntimeError("No design point was found with calls to spare for sampling.")
    return found


def _true_points(run: _Run, results: Any) -> DesignPoints:
    """Without repeats, and without the points that lie on MultiFORM's bulges and not on the limit state."""
    points = [tuple(result.getStandardSpaceDesignPoint()) for result in results]
    if len(points) > 1:
        gaps = np.abs(np.ravel(run.function([[0.0] * run.dim, *points])) - run.threshold)
        points = [point for point, gap in zip(points, gaps[1:], strict=True) if gap < 0.05 * gaps[0] + 0.011]
    kept: DesignPoints = {}
    for point in points:
        if all(math.dist(point, other) > 0.3 for other in kept):
            kept[point] = math.erfc(math.hypot(*point) / math.sqrt(2)) / 2
    return kept


@functools.cache
def _best_search(new_run: NewRun, several: bool) -> Callable[[_Run], DesignPoints]:
    """Of the solvers and starts that find about the most probability, the one that takes the fewest calls."""
    dim = new_run(_PILOT_SEEDS[0]).dim
    starts = np.random.default_rng(_PILOT_SEEDS[0]).standard_normal((len(_START_DISTANCES), dim))
    starts *= (_START_DISTANCES / np.linalg.norm(starts, axis=1))[:, None]
    trials = []
    for start, solver in itertools.product(
        starts, _SOLVERS if dim <= _MOST_INPUTS_FOR_ALL_SOLVERS else _SOLVERS[:1]
    ):
        search = functools.partial(_design_points, solver_class=solver, start=start, several=several)
        run, mass = new_run(_PILOT_SEEDS[0]), 0.0
        with suppress(Exception):
            mass = sum(search(run).values())
        trials.append((mass, run.left, search))
    enough = 0.9 * max(mass for mass, _, _ in trials)
    return max(trials, key=lambda trial: (trial[0] >= enough, trial[1]))[2]


def _importance_sampling(new_run: NewRun, several: bool) -> Method:
    search = _best_search(new_run, several)

    def simulate(run: _Run) -> Any:
        masses = search(run)
        normals = [ot.Normal(point, [1.0] * run.dim) for point in masses]
        proposal = ot.Mixture(normals, list(masses.values())) if len(normals) > 1 else normals[0]
        algorithm = ot.ProbabilitySimulationAlgorithm(run.event, ot.ImportanceSamplingExperiment(proposal))
        return _result(algorithm, 1, run.left)

    return simulate


def _line_sampling(new_run: NewRun, fast: bool) -> Method:
    """Along the design direction, which is kept fixed: the adaptive one did worse on these problems.

    The fast form looks for one root on one side, and so draws several times as many lines.
    """
    search = _best_search(new_run, False)

    def simulate(run: _Run) -> Any:
        roots = ot.RiskyAndFast() if fast else ot.SafeAndSlow()
        algorithm = ot.LineSampling(run.event, next(iter(search(run))), roots)
        algorithm.setAdaptiveImportantDirection(False)
        algorithm.setSearchOppositeDirection(not fast)
        algorithm.setStopCallback(lambda: run.left <= 0)
        return _result(algorithm, run.budget, 1)

    return simulate


def _by_levels(new_run: NewRun, algorithm_class: Any) -> Method:
    """A method that draws one sample at each of an unknown number of levels, sized to use the budget."""

    def simulate(run: _Run, levels: float) -> Any:
        # Subset sampling keeps a tenth of each sample, which must be a whole number.
        return _result(algorithm_class(run.event), 1, max(round(run.budget / levels / 10), 1) * 10)

    levels = 6.0
    for _ in range(2):
        spent = []
        for run in map(new_run, _PILOT_SEEDS):
            with suppress(Exception):
                simulate(run, levels)
                spent.append(1 - run.left / run.budget)
        levels *= statistics.mean(spent) if spent else _MOST_OVERSPEND
    return functools.partial(simulate, levels=levels)


def _nais(new_run: NewRun) -> Method:
    if new_run(_PILOT_SEEDS[0]).dim > _MOST_INPUTS_FOR_NAIS:
        raise RuntimeError("Not run: in so many dimensions, NAIS' kernel density is slow and degenerate.")
    return _by_levels(new_run, ot.NAIS)


def _active_learning(new_run: NewRun) -> Method:
    """A Gaussian process refined by the U criterion. Its answer is that of the surrogate."""
    from openturns import experimental

    def simulate(run: _Run) -> Any:
        box = ot.JointDistribution([ot.Uniform(-4.5, 4.5)] * run.dim)
        design = ot.LHSExperiment(box, run.budget // 2).generate()
        basis = ot.ConstantBasisFactory(run.dim).build()
        kernel = ot.MaternModel([3.0] * run.dim, 2.5)
        fitter = ot.GaussianProcessFitter(design, run.function(design), kernel, basis)
        # NAIS can loop for ever on an early surrogate that never fails.
        inner = ot.SubsetSampling(run.event)
        inner.setMaximumOuterSampling(1)
        inner.setBlockSize(1_000)
        criterion = experimental.ActiveLearningUFunction(run.threshold, 2.0)
        algorithm = experimental.ActiveLearningReliabilityAlgorithm(fitter, inner, criterion)
        algorithm.setSimulationAlgorithmSeed(run.seed)
        algorithm.setMaximumIterations(run.left)
        algorithm.run()
        # A larger sample of the final surrogate, so that the error is the surrogate's and not the sampler's.
        surrogate = algorithm.getResult().getGprResult().getMetaModel()
        return _result(ot.SubsetSampling(_event(surrogate, run.threshold)), 1, 200_000)

    return simulate


_SET_UPS: dict[str, Callable[[NewRun], Method]] = {
    "ot_form_is": functools.partial(_importance_sampling, several=False),
    "ot_multiform_is": functools.partial(_importance_sampling, several=True),
    "ot_nais": _nais,
    "ot_cross_entropy": functools.partial(
        _by_levels, algorithm_class=ot.StandardSpaceCrossEntropyImportanceSampling
    ),
    "ot_subset": functools.partial(_by_levels, algorithm_class=ot.SubsetSampling),
    "ot_line": functools.partial(_line_sampling, fast=False),
    "ot_line_fast": functools.partial(_line_sampling, fast=True),
    "ot_active_learning": _active_learning,
}
