"""A measure's gradient in the parameters of a torch model."""

import runpy

import numpy as np
import pytest
import torch
from torch import nn

import rareis_torch as rt

from support.paths import ROOT

ES, VAR = rt.ExpectedShortfall(level=0.99), rt.ValueAtRisk(level=0.99)
W = np.array([1.0, -2, 2])


class Book(nn.Module):
    def __init__(self, loss=lambda x, w: x @ w, dtype=torch.float64):
        super().__init__()
        self.w, self.unused, self.loss = nn.Parameter(torch.tensor(W, dtype=dtype)), nn.Linear(1, 1), loss
        self.n_rows = 0

    def forward(self, x):
        self.n_rows += len(x)
        return self.loss(x, self.w)


def run(fn, measure=ES, output="loss", inputs=None, budget=4000, estimator=rt.Crude(), **settings):  # noqa: B008
    problem = rt.Risk(rt.BlackBox(fn, inputs or rt.Inputs.normal(3), **settings), measure, output=output)
    return rt.estimate(problem, estimator, budget=budget, seed=0)


@pytest.mark.parametrize(
    ("measure", "factor"),
    [(ES, 2.66521), (VAR, 2.32635), (rt.PowerTail(level=0.99, gamma=2), 2.50034)],
    ids=repr,
)
def test_a_linear_loss_has_its_closed_form(measure, factor):
    book = Book(dtype=torch.float32)
    result = run(book, measure, estimator=rt.DRM("linear", rounds=2, effort=0.3))
    result.backward()
    assert book.w.grad.numpy() == pytest.approx(factor * W / 3, abs=0.07)
    assert book.n_rows == result.n_calls + result.diagnostics["backward_calls"]
    assert book.unused.weight.grad is None and book.training


@pytest.mark.parametrize(
    ("loss", "settings"),
    [
        (lambda x, w: x @ w, {"vectorized": False}),
        (lambda x, w: x @ w, {"output": "profit", "batch_size": 7}),
        (lambda x, w: x * w, {"parts": ["a", "b", "c"]}),
        (lambda x, w: x * w, {"outputs": 3, "combine": "max_abs"}),
        (lambda x, w: x @ w, {"inputs": rt.Scenarios(np.random.default_rng(0).normal(size=(3000, 3)))}),
    ],
)
@pytest.mark.parametrize("measure", [ES, VAR], ids=repr)
def test_eulers_identity_holds_and_gradients_add_up(loss, settings, measure):
    book = Book(loss)
    result = run(book, measure, budget=3000, **settings)
    with torch.no_grad():
        result.backward()
    result.backward()
    assert book.w.grad.numpy() @ W == pytest.approx(2 * result.value)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda x: x @ W, "it is a function"),
        (Book().requires_grad_(False), "no nn.Parameter that requires"),
        (Book(lambda x, w: x @ w.detach()), "no path"),
        (Book(lambda x, w: (x @ w > 0).double()), "no path"),
        (Book(lambda x, w: torch.tensor((x @ w).numpy())), "leaves torch"),
        (Book(lambda x, w: (x @ w).detach().numpy()), "not a tensor"),
        (Book(lambda x, w: x @ w + (0 * w).sqrt().sum()), "gradient in w is not finite"),
        (Book(lambda x, w: x @ w + torch.randn(len(x))), "random numbers"),
    ],
)
def test_a_model_that_cannot_be_differentiated_is_refused(model, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        run(model).backward()
    assert not isinstance(model, Book) or model.w.grad is None


def test_other_slips_are_noticed():
    with pytest.raises(TypeError, match="lower the VaR"):
        run(Book(), rt.Exceedance(5)).backward()
    with pytest.warns(rt.EstimateWarning, match="exactly 0"):
        run(Book(lambda x, w: (x @ w).round())).backward()
    result = run(book := Book())
    book.w.data *= 1.1
    with pytest.raises(ValueError, match="before the optimiser's step"):
        result.backward()


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("returns", ["NORMAL", "STUDENT"])
def test_the_example_finds_the_least_shortfall(returns):
    example = runpy.run_path(str(ROOT / "examples" / "optimise_portfolio.py"))
    inputs = example[returns]
    best, least = example["by_formula"]() if returns == "NORMAL" else example["by_linear_programme"](inputs)
    weights, result = example["trained"](inputs)
    assert weights == pytest.approx(best, abs=0.03)
    assert result.value == pytest.approx(least, rel=0.005)
