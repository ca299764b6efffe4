"""The plot of error against model calls."""

from __future__ import annotations

import math
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.log import Task
from benchmarks.methods import CRUDE, OURS
from benchmarks.scores import Scores
from benchmarks.suites import CURVE_BUDGETS, CURVE_CASES


def plot_error_against_calls(scores: Scores, path: Path) -> None:
    figure = Figure(figsize=(3 * len(CURVE_CASES), 3), layout="constrained")
    panels = figure.subplots(1, len(CURVE_CASES), sharex=True)
    for panel, case in zip(panels, CURVE_CASES, strict=True):
        tasks = [Task((case,), budget) for budget in CURVE_BUDGETS]
        peers = [scores.best_peer(task) for task in tasks]
        for label, style, errors in [
            ("crude Monte Carlo", "C7s:", [scores.get(task, case, CRUDE).rmse for task in tasks]),
            ("best of OpenTURNS", "C1^--", [best.rmse if best else math.nan for best in peers]),
            ("rareis_torch", "C0o-", [scores.get(task, case, OURS).rmse for task in tasks]),
        ]:
            panel.plot(CURVE_BUDGETS, errors, style, label=label, markersize=4)
        panel.set(title=case, xlabel="model calls", xscale="log", yscale="log")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("relative RMSE")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)
