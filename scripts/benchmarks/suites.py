"""What runs: the suites, their seeds, and the order of their jobs."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

from benchmarks.cases import CASES
from benchmarks.log import Job, Task
from benchmarks.methods import ACTIVE_LEARNING, CRUDE, OURS, PEERS, is_peer


@dataclass(frozen=True)
class Seeds:
    """How many runs each method gets on each task. `peers` is for each OpenTURNS method."""

    ours: int
    crude: int = 0
    peers: int = 0
    active_learning: int = 0

    def of(self, method: str) -> int:
        if method == ACTIVE_LEARNING:
            return self.active_learning
        return self.peers if is_peer(method) else self.crude if method == CRUDE else self.ours


SEEDS = {
    "quick": {
        "reliability": Seeds(2, crude=10, peers=3),
        "smooth": Seeds(2, crude=10, peers=3),
        "finance": Seeds(2, crude=30),
        "table1": Seeds(1, crude=30),
        "coverage": Seeds(1),
        "own": Seeds(2, crude=10, peers=3),
    },
    "full": {
        "reliability": Seeds(18, crude=50, peers=20),
        "smooth": Seeds(18, crude=50, peers=20, active_learning=2),
        "finance": Seeds(12, crude=200),
        "table1": Seeds(10, crude=300),
        "coverage": Seeds(10),
        "own": Seeds(12, crude=100, peers=12),
        "held_out": Seeds(12, crude=100, peers=12),
        "held_out_small": Seeds(10),
        "realistic": Seeds(8, crude=200, peers=20),
        "undeclared": Seeds(4),
        "shuffled": Seeds(8),
        "realistic_held_out": Seeds(8, crude=200, peers=20),
        "cheap": Seeds(4, peers=8),
        "scaling": Seeds(1),
        "curve": Seeds(8, crude=50, peers=8),
    },
}
# For a suite that is asked for by name, in a form that leaves it out.
FALLBACK_SEEDS = Seeds(1, crude=10, peers=2)
# The full form keeps clear of the seeds that development has seen.
FIRST_SEED = {"quick": 0, "full": 70_000}

# Ours should take about 10 s at this budget.
CHEAP_BUDGET = 500_000
# The peers get about 1 s. Longer runs would spread their set-up, but no longer lower MSE × seconds much,
# and would raise it where a method is biased.
CHEAP_PEER_BUDGETS = {
    **dict.fromkeys(PEERS, 1_000_000),
    "ot_cross_entropy": 200_000,
    "ot_line": 50_000,
    "ot_line_fast": 50_000,
    "ot_nais": 20_000,
}
# All have normal inputs, whose map costs the point-by-point peers next to nothing.
CHEAP_CASES = ("RP22", "RP33", "RP53", "RP111", "four_branch")
ABLATION_CASES = (
    *(
        "with_profits:es99",
        "annuity_guarantee:es99",
        "option_book:es99",
        "loan_book:var99.9",
        "student_defaults",
    ),
    *("RP14", "RP53", "four_branch", "rotated_ridge", "cliff:es99", "trigger"),
    *("lognormal_sum:es99", "alm:var99.5"),
)
CURVE_CASES = ("RP8", "four_branch", "lognormal_sum:es99")
CURVE_BUDGETS = (200, 600, 2_000, 6_000, 20_000)
FINANCE_BUDGETS = {
    "alm:es99": 22_000,
    "lognormal_sum:es99": 5_000,
    "large_claims:es99": 5_000,
    "credit:es99": 5_000,
}
TABLE_1_MODELS = ("normal", "sum_of_normals", "product_of_normals", "sum_of_squares")
TABLE_1_MEASURES = ("power0.5@0.002", "es99.8", "power2@0.002")


@dataclass(frozen=True)
class Suite:
    """`budgets` names the methods that run at another budget than that of the tasks."""

    title: str
    tasks: Sequence[Task]
    budgets: Mapping[str, int] = field(default_factory=dict)

    def tasks_of(self, method: str) -> Sequence[Task]:
        return [
            replace(task, budget=self.budgets.get(method, task.budget))
            for task in self.tasks
            if not is_peer(method) or (task.rtol is None and all(map(_suits_peers, task.cases)))
        ]

    @property
    def all_tasks(self) -> list[Task]:
        others = (task for method in self.budgets for task in self.tasks_of(method))
        return list(dict.fromkeys([*self.tasks, *others]))


def _suits_peers(name: str) -> bool:
    """They take one limit state."""
    return CASES[name].is_probability and not name.endswith("+outputs")


def tasks(names: Iterable[str], budget: int, rtol: float | None = None) -> list[Task]:
    return [Task((name,), budget, rtol) for name in names]


def scaling_task(inputs: int, budget: int) -> Task:
    return Task((f"parabola{inputs}:es99",), budget, alone=True)


def _group(group: str) -> list[str]:
    return [name for name, case in CASES.items() if case.group == group]


SUITES = {
    "reliability": Suite("Reliability problems", tasks(_group("reliability"), 2_000)),
    "smooth": Suite(
        "Smooth problems with up to 6 inputs", tasks((name for name in CASES if CASES[name].smooth), 200)
    ),
    "finance": Suite(
        "Expected shortfall", [Task((name,), budget) for name, budget in FINANCE_BUDGETS.items()]
    ),
    "table1": Suite(
        "Table 1 of Bettels and Weber",
        [
            Task(tuple(f"{model}:{measure}" for measure in TABLE_1_MEASURES), 27_500)
            for model in TABLE_1_MODELS
        ],
    ),
    # What the other suites lack. Coverage is then pooled over all of them.
    "coverage": Suite(
        "Further runs for coverage",
        [
            *tasks(
                ["product_of_normals:var99", "sum_of_squares:es99", "logistic:var99.5"],
                200,
            ),
            *tasks([*_group("reliability"), *_group("own"), *FINANCE_BUDGETS], 200),
            *tasks(["lognormal_sum:es99", "alm:var99.5", "credit:var99", "large_claims:var99"], 2_000),
            *tasks([*CURVE_CASES, "RP25", "alm:var99.5", "sum_of_squares:var99.8"], 20_000),
            *tasks(["RP14", "RP111", "four_branch"], 20_000, rtol=0.01),
            *tasks(["alm:var99.5", "lognormal_sum:es99", "cliff:es99"], 20_000, rtol=0.003),
        ],
    ),
    "own": Suite(
        "Rotated, discontinuous, dependent, discrete and noisy problems", tasks(_group("own"), 2_000)
    ),
    "held_out": Suite("Held-out problems", tasks(_group("held_out"), 2_000)),
    "held_out_small": Suite("Held-out problems at a small budget", tasks(_group("held_out"), 200)),
    "realistic": Suite("Models shaped like real ones", tasks(_group("realistic"), 2_000)),
    "undeclared": Suite("The same without their time series declared", tasks(_group("undeclared"), 2_000)),
    "shuffled": Suite("The same with their steps shuffled", tasks(_group("shuffled"), 2_000)),
    "realistic_held_out": Suite(
        "Held-out models shaped like real ones", tasks(_group("realistic_held_out"), 2_000)
    ),
    "ablation": Suite("Problems for the ablation", tasks(ABLATION_CASES, 2_000)),
    "cheap": Suite("Cheap models", tasks(CHEAP_CASES, CHEAP_BUDGET), CHEAP_PEER_BUDGETS),
    "scaling": Suite(
        "Time and memory, each in a fresh process",
        [
            *(scaling_task(10, budget) for budget in (10_000, 100_000, 1_000_000)),
            *(scaling_task(inputs, 10_000) for inputs in (100, 1_000)),
        ],
    ),
    "curve": Suite(
        "Error against calls", [Task((name,), budget) for name in CURVE_CASES for budget in CURVE_BUDGETS]
    ),
}
DEFAULT_METHODS = (OURS, CRUDE, *PEERS, ACTIVE_LEARNING)


def matches(name: str, patterns: Collection[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def plan(
    suites: Iterable[tuple[Suite, Seeds]],
    methods: Collection[str],
    first_seed: int,
    cases: Collection[str] = ("*",),
) -> list[Job]:
    """Each job once, ordered so that a benchmark stopped early has the same share of every task's seeds."""
    share_before: dict[Job, float] = {}
    for suite, seeds in suites:
        for method in methods:
            for task in suite.tasks_of(method):
                if not any(matches(name, cases) for name in task.cases):
                    continue
                for index in range(seeds.of(method)):
                    job = Job(task, method, first_seed + index)
                    share_before[job] = min(index / seeds.of(method), share_before.get(job, 1))
    return sorted(share_before, key=share_before.__getitem__)
