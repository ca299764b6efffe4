"""The portfolio with the least ES 99%, trained by Lightning and checked against two known answers."""

import logging
import warnings

import lightning
import numpy as np
import torch
from scipy import optimize, stats

import rareis_torch as rt

ES = rt.ExpectedShortfall(level=0.99)
MEANS, VOLATILITIES = np.array([2.0, 3.0, 6.0, 8.0]), np.array([6.0, 8.0, 16.0, 22.0])  # percent a year
CORRELATIONS = np.array([[1, 0.4, -0.1, 0], [0.4, 1, 0.2, 0.2], [-0.1, 0.2, 1, 0.6], [0, 0.2, 0.6, 1]])
STEPS, CALLS_PER_STEP = 40, 500


class Portfolio(torch.nn.Module):
    """The loss in percent, from the assets' returns. The weights add up to 1, and may be negative."""

    def __init__(self) -> None:
        super().__init__()
        self.tilts = torch.nn.Parameter(torch.zeros(len(MEANS), dtype=torch.float64))

    def weights(self) -> torch.Tensor:
        return self.tilts - self.tilts.mean() + 1 / len(MEANS)

    def forward(self, returns: torch.Tensor) -> torch.Tensor:
        return -returns @ self.weights()


class LeastShortfall(lightning.LightningModule):
    def __init__(self, returns: rt.Inputs) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.portfolio, self.returns = Portfolio(), returns
        self.last: rt.Estimate | None = None

    def risk(self) -> rt.Risk:
        return rt.Risk(rt.BlackBox(self.portfolio, self.returns), ES)

    def training_step(self, seed: int) -> None:
        pipeline = rt.Pipeline(self.risk(), rt.DRM("linear", effort=0.1), seed=seed)
        if self.last is not None:
            # The last step's calls show where the tail is, so few new ones are spent on learning.
            pipeline.fit(data=(self.last.sample.x, self.last.sample.loss))
        self.last = pipeline.estimate(budget=CALLS_PER_STEP, progress=False)
        self.optimizers().zero_grad()
        self.last.backward()
        self.optimizers().step()
        self.lr_schedulers().step()

    def configure_optimizers(self) -> tuple[list, list]:
        optimiser = torch.optim.SGD(self.parameters(), lr=0.004, momentum=0.6)
        return [optimiser], [torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)]


def trained(returns: rt.Inputs) -> tuple[np.ndarray, rt.Estimate]:
    """The best weights, and their ES from a fresh run."""
    module = LeastShortfall(returns)
    lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True).fit(module, range(STEPS))
    return module.portfolio.weights().detach().numpy(), rt.estimate(module.risk(), budget=2_000, seed=STEPS)


def by_formula() -> tuple[np.ndarray, float]:
    """For normal returns, ES is a multiple of the volatility, less the mean."""
    precision = np.linalg.inv(CORRELATIONS * np.outer(VOLATILITIES, VOLATILITIES))
    multiple, volatility = stats.norm.pdf(stats.norm.isf(ES.alpha)) / ES.alpha, precision.sum() ** -0.5
    least_variance = precision.sum(1) / precision.sum()
    excess = MEANS - MEANS @ least_variance
    root = np.sqrt(multiple**2 - excess @ precision @ excess)
    return least_variance + volatility / root * precision @ excess, volatility * root - MEANS @ least_variance


def by_linear_programme(returns: rt.Inputs, n: int = 2**17) -> tuple[np.ndarray, float]:
    """That of Rockafellar and Uryasev on `n` scenarios, in its dual form, which has few constraints."""
    scenarios = returns.from_normal(stats.norm.ppf(stats.qmc.Sobol(returns.dim, rng=0).random(n)))
    # The tail of the best portfolio holds only scenarios in which some asset loses much.
    scenarios = scenarios[scenarios.min(1) < -VOLATILITIES.min()]
    constraints = np.block([[scenarios.T, np.ones((len(MEANS), 1))], [np.ones(len(scenarios)), 0]])
    found = optimize.linprog(
        c=np.append(np.zeros(len(scenarios)), -1),
        A_eq=constraints,
        b_eq=np.append(0 * MEANS, 1),
        bounds=[(0, 1 / (ES.alpha * n))] * len(scenarios) + [(None, None)],
    )
    return -found.eqlin.marginals[:-1], -found.fun


NORMAL = rt.Inputs.normal(mean=MEANS, cov=CORRELATIONS * np.outer(VOLATILITIES, VOLATILITIES))
STUDENT = rt.Inputs(
    [stats.t(df, mean, 0.8 * own) for df, mean, own in zip((4, 8, 5, 4), MEANS, VOLATILITIES, strict=True)],
    rt.StudentCopula(CORRELATIONS, df=5),
)

if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    # After a large step the last calls no longer fit, and the run rightly learns anew.
    warnings.filterwarnings("ignore", ".*disagrees with the earlier calls")
    for name, returns, (best, least) in (
        ("Normal returns, against the formula", NORMAL, by_formula()),
        ("Student returns, against the linear programme", STUDENT, by_linear_programme(STUDENT)),
    ):
        weights, result = trained(returns)
        print(f"{name}\n  weights {weights.round(3)}, against {best.round(3)}")
        print(f"  ES {result.value:.3f}, 95% interval {np.round(result.ci, 3)}, against {least:.3f}")
