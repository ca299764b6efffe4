"""Estimators on a simulated GPU, on a real one if there is one, and under their caller's settings."""

import os
import signal

import lightning
import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.linear_model import Ridge

import rareis_torch as rt
from rareis_torch._utils.torch_settings import usual_torch_settings
from rareis_torch.models import exit_examples
from rareis_torch.models.convex_examples import robust_bridge

from support.convex import CONVEX_RUNS
from support.helpers import Blind
from support.simulated_gpu import simulated_gpu


def risk(d=3):
    inputs = rt.Inputs(
        [stats.poisson(3), *[stats.expon()] * (d - 1)], rt.StudentCopula(0.2 + 0.8 * np.eye(d), 5)
    )
    return rt.Risk(rt.BlackBox(lambda x: x.sum(1), inputs), rt.ExpectedShortfall(level=0.95))


def path_risk(**settings):
    """A model with a time series under a copula, which returns its history."""
    inputs = rt.Inputs(
        [stats.expon(), rt.TimeSeries(stats.t(6), steps=14)], rt.GaussianCopula(0.1 + 0.9 * np.eye(15))
    )
    model = rt.BlackBox(lambda x: np.sin(x[:, 1:] / 2).cumsum(1) + x[:, :1], inputs, **settings)
    return rt.Risk(model, rt.Exceedance(12))


def set_risk(nested=False):
    """Weighted scenarios with a skewed column and a path of levels."""
    x = np.random.default_rng(0).standard_normal((500, 13))
    columns = {"size": np.exp(x[:, 0])} | {f"rate_{t}": x[:, 1 : t + 1].sum(1) for t in range(1, 13)}
    scenarios = rt.Scenarios(columns, weight=np.linspace(1, 2, 500))
    model = rt.NestedModel(inner, scenarios) if nested else rt.BlackBox(lambda x: x.sum(1), scenarios)
    return rt.Risk(model, rt.ExpectedShortfall(level=0.95))


def inner(x, paths, seeds):
    return x.sum(1) + np.random.default_rng(seeds).standard_normal(len(x)) / paths**0.5


def nested_risk(fn=inner):
    return rt.Risk(rt.NestedModel(fn, risk().model.inputs), rt.ValueAtRisk(level=0.95))


def network():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        module = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Dropout(0.1), torch.nn.Linear(4, 1))
    return rt.NeuralSurrogate(module, max_epochs=2)


BUILT_IN = [
    "polynomial",
    "gaussian_process",
    "svm",
    "polynomial_svm",
    "knn",
    rt.NeuralSurrogate(max_epochs=1),
]
REGIONS = rt.WrongExit(
    rt.IndependentWalk([stats.norm(-0.5), stats.bernoulli(0.2, loc=-0.5)]),
    rt.Regions([rt.Polyhedron([[-1, 0]], -4), rt.Polyhedron([[0, -1]], -3)], rt.Polyhedron(np.eye(2), -4)),
)
RUNS = {
    "crude": (risk(), rt.Crude(), 1000),
    "drm": (risk(), rt.DRM(BUILT_IN, rounds=2), 200),
    "drm_many_inputs": (risk(14), rt.DRM("linear", rounds=2), 200),
    "drm_own_surrogates": (risk(), rt.DRM([network(), Ridge(), lambda x: x[:, 0]], rounds=2), 200),
    "drm_history": (
        path_risk(outputs=14, combine=lambda y: y.abs().amax(1)),
        rt.DRM(rounds=2, effort=0.1),
        200,
    ),
    "drm_portfolio": (risk(14), rt.DRM(["ridge_functions", "deep_sets"], rounds=3, effort=0.1), 200),
    "drm_sequence": (
        rt.Risk(rt.BlackBox(lambda x: x.cumsum(1).max(1), path_risk().model.inputs), rt.Exceedance(12)),
        rt.DRM("sequence", rounds=4, effort=0.1),
        300,
    ),
    "drm_safety_net": (rt.Risk(risk().model, rt.ValueAtRisk(alpha=1e-4)), rt.DRM(Blind()), 400),
    "worst_case": (
        rt.WorstCase(
            rt.Risk(
                rt.BlackBox(lambda x: x.sum(1), rt.Inputs([stats.poisson(3), stats.norm()])),
                {"p": rt.Exceedance(9), "var": rt.ValueAtRisk(level=0.95), "es": risk().measure},
            ),
            radius=0.05,
        ),
        rt.DRM("linear", rounds=4, effort=0.3),
        300,
    ),
    "set": (set_risk(), rt.DRM(rounds=3, effort=0.1), 120),
    "set_proxy": (set_risk(), rt.DRM(set_risk().model.inputs.values[:, -1]), 120),
    "set_crude": (set_risk(), rt.Crude(), 400),
    "nested": (nested_risk(), rt.DRM(lambda x: x[:, 0], effort=0.1), 5000),
    "nested_screened": (
        nested_risk(lambda x, *rest: inner(np.sin(1e4 * x), *rest)),
        rt.DRM(effort=0.1),
        20_000,
    ),
    "nested_set": (set_risk(nested=True), rt.DRM(rounds=3), 5000),
    "nested_crude": (set_risk(nested=True), rt.Crude(), 100_000),
    "pivot": (risk(), rt.PivotDRM("linear", pivots=300), 1000),
    "pivot_explored": (risk(), rt.PivotDRM("linear", pivots=300, explore=0.2), 1000),
    "pivot_conditioned": (risk(), rt.PivotDRM("linear", pivots=300, condition_level=0.5), 1000),
    "two_step": (robust_bridge(), rt.DRIS(refine=False, two_step="cis_cis"), 3000),
    **{
        f"exit_{name}": (problem, estimator, 2000)
        for name, (problem, estimator) in {
            "siegmund": (exit_examples.siegmund(streams=4, threshold=4), rt.SequentialExit()),
            "published": (exit_examples.siegmund(streams=4, threshold=4), rt.SequentialExit(refine=False)),
            "exponential": (exit_examples.siegmund_exponential(streams=3, threshold=4), rt.SequentialExit()),
            "gap": (exit_examples.gap(streams=4, signals=2, threshold=4), rt.SequentialExit()),
            "sum": (exit_examples.sum_intersection(streams=4, threshold=4), rt.SequentialExit()),
            "regions": (REGIONS, rt.SequentialExit()),
            "crude": (exit_examples.siegmund(streams=4, threshold=1), rt.Crude()),
        }.items()
    },
    **{f"convex_{k}": (problem, estimator, 3000) for k, (problem, estimator) in enumerate(CONVEX_RUNS)},
}


def run(name, device="cpu"):
    problem, estimator, budget = RUNS[name]
    result = rt.estimate(problem, estimator, budget=budget, seed=0, device=device)
    return result["es"] if isinstance(result, dict) else result


@pytest.mark.parametrize(
    "fault",
    [
        lambda gpu: gpu + torch.ones(2),
        lambda gpu: np.asarray(gpu[:1]),
        lambda gpu: torch.ones(2)[gpu > 0],
        lambda gpu: torch.rand(2, generator=torch.Generator(), device=gpu.device),
    ],
    ids=["mixed", "numpy", "index", "generator"],
)
def test_the_simulated_gpu_keeps_cudas_rules(fault):
    with pytest.raises(RuntimeError, match=r"device|GPU"), simulated_gpu():
        fault(torch.ones(2, device="cuda") * torch.tensor(2.0))


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_on_a_simulated_gpu(name):
    with simulated_gpu() as rules:
        result = run(name, "cuda")
    assert not [text for text in result.warnings if "dropped" in text]
    assert result.ci[0] <= result.value <= result.ci[1]
    assert rules.n_on_gpu > 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", RUNS)
def test_on_a_gpu(name):
    on_gpu, on_cpu = run(name, "cuda"), run(name)
    assert not [text for text in on_gpu.warnings if "dropped" in text]
    assert on_gpu.value == pytest.approx(on_cpu.value, abs=5 * np.hypot(on_gpu.stderr, on_cpu.stderr))


def test_a_missing_gpu_is_refused_in_one_line():
    with pytest.raises(ValueError, match=r"^device='cuda:99' cannot be used here [^\n]*$"):
        run("crude", "cuda:99")


def test_usual_settings_give_full_products_and_then_the_callers_own():
    matrix = torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
    full = matrix @ matrix
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"), torch.inference_mode():
            with usual_torch_settings(torch.device("cpu")):
                assert torch.equal(matrix @ matrix, full)
                assert not torch.is_inference_mode_enabled()
            assert (matrix @ matrix).dtype == torch.bfloat16
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drm_own_surrogates", "pivot", "convex_0", "exit_siegmund", "exit_gap"])
def test_the_callers_torch_settings_change_no_result(name):
    usual = run(name)
    torch.set_float32_matmul_precision("medium")
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"), torch.inference_mode():
            result = run(name)
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.set_default_dtype(torch.float32)
    assert (result.ci, result.warnings) == (usual.ci, usual.warnings)


def test_ctrl_c_still_works_after_one_during_lightnings_set_up():
    class Interrupt(lightning.Callback):
        def setup(self, trainer, module, stage):
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        rt.estimate(risk(), rt.DRM(rt.NeuralSurrogate(callbacks=[Interrupt()])), budget=200, seed=0)
    assert signal.signal(signal.SIGINT, handler) == handler


def test_a_slurm_job_does_not_resume_from_a_strangers_checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    torch.save({"state_dict": {}}, "hpc_ckpt_1.ckpt")
    result = rt.estimate(risk(), rt.DRM(rt.NeuralSurrogate(max_epochs=1), rounds=2), budget=200, seed=0)
    assert not [text for text in result.warnings if "dropped" in text]
    assert os.environ["SLURM_NTASKS"] == "1"
