"""Error, coverage and cost of DRM, beside crude Monte Carlo and OpenTURNS.

A benchmark that was stopped resumes from its file of runs. The figures are in docs/benchmarks/drm.md.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from tqdm import tqdm

from benchmarks import suites
from benchmarks.arguments import parser_of, positive
from benchmarks.cases import CASES
from benchmarks.log import Job, RunLog
from benchmarks.methods import METHODS, is_peer, run_job, source_digest
from benchmarks.pool import run_in_workers
from benchmarks.report import report
from benchmarks.scores import Scores
from benchmarks.suites import SUITES, Seeds, Suite

_INSTALL = "pip install -e '.[benchmark]'"
# Both allow for a worker's imports, and the first for pilot runs.
_PEER_SECONDS, _OWN_SECONDS = 90, 900


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parse(arguments)
    log = RunLog(options.output)
    if not options.report_only:
        try:
            _run(_jobs(options), log, options)
        except KeyboardInterrupt:
            _say("Stopped. The same command goes on from here.")
    print(report(list(log.records.values()), every_peer=options.every_peer))
    _plot(log)


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = parser_of("drm", __doc__)
    add = parser.add_argument
    add(
        "form",
        nargs="?",
        choices=list(suites.SEEDS),
        default="quick",
        help="a few minutes, or about three hours",
    )
    add("--suites", nargs="+", choices=list(SUITES), metavar="SUITE", help=", ".join(SUITES))
    add("--cases", nargs="+", default=["*"], metavar="PATTERN", help="such as RP8 or 'alm:*'")
    add("--methods", nargs="+", metavar="PATTERN", help=f"{', '.join(METHODS)}; or such as 'ot_*'")
    add("--budget", type=positive, help="run --cases at this budget, in place of the suites")
    add("--rtol", type=float, help="with --budget: stop runs at this precision")
    add(
        "--seeds",
        type=positive,
        help="runs of DRM and OpenTURNS for each problem; crude gets at least as many",
    )
    add("--first-seed", type=int, help=f"default: {suites.FIRST_SEED}")
    add("--workers", type=positive, default=2, help="one worker gets two threads, more get one each")
    add("--minutes", type=float, default=math.inf, help="start no run after this long")
    add("--output", type=Path, help="default: benchmark_runs/FORM.jsonl; the plot goes beside it")
    add("--redo", nargs="+", default=[], metavar="PATTERN", help="void all earlier runs of these methods")
    add("--report-only", action="store_true", help="run nothing")
    add("--every-peer", action="store_true", help="report every OpenTURNS method, not just the best")
    options = parser.parse_args(arguments)
    options.output = options.output or Path("benchmark_runs", f"{options.form}.jsonl")
    for kind, patterns, names in [
        ("case", options.cases, CASES),
        ("method", [*(options.methods or []), *options.redo], METHODS),
    ]:
        for pattern in patterns:
            if not any(suites.matches(name, [pattern]) for name in names):
                parser.error(f"no {kind} matches {pattern!r}; there are {', '.join(names)}")
    if options.budget and (options.suites or options.cases == ["*"]):
        parser.error("--budget needs --cases, and replaces --suites")
    if options.rtol and not options.budget:
        parser.error("--rtol needs --budget")
    if options.report_only and not options.output.exists():
        parser.error(f"{options.output} does not exist")
    return options


def _jobs(options: argparse.Namespace) -> list[Job]:
    methods = [name for name in METHODS if suites.matches(name, options.methods or suites.DEFAULT_METHODS)]
    if any(map(is_peer, methods)) and not find_spec("openturns"):
        _say(f"OpenTURNS is not installed, so its methods are skipped. To add them: {_INSTALL}")
        methods = [name for name in methods if not is_peer(name)]
    form = suites.SEEDS[options.form]
    if options.budget:
        chosen = [(Suite("", suites.tasks(CASES, options.budget, options.rtol)), suites.FALLBACK_SEEDS)]
    else:
        chosen = [(SUITES[name], form.get(name, suites.FALLBACK_SEEDS)) for name in options.suites or form]
    if options.seeds:
        chosen = [
            (suite, _with_count(seeds, options.seeds, bool(options.methods))) for suite, seeds in chosen
        ]
    first_seed = suites.FIRST_SEED[options.form] if options.first_seed is None else options.first_seed
    jobs = suites.plan(chosen, methods, first_seed, options.cases)
    if not jobs:
        _say("These suites have no runs of these cases and methods. --budget runs any case.")
    return jobs


def _with_count(seeds: Seeds, count: int, methods_named: bool) -> Seeds:
    """A method that the suite leaves out stays out, unless the methods were named."""
    counts = {name: count if methods_named or usual else 0 for name, usual in vars(seeds).items()}
    return replace(Seeds(**counts), crude=max(counts["crude"], seeds.crude))


def _run(jobs: list[Job], log: RunLog, options: argparse.Namespace) -> None:
    if options.redo:
        log.forget([name for name in METHODS if suites.matches(name, options.redo)])
    done = [log.records[job] for job in jobs if job in log.records]
    if any(
        run["method"].startswith("drm") and run.get("source", source_digest()) != source_digest()
        for run in done
    ):
        _say("Keeping runs of another version of the package. To replace them: --redo 'drm*'")
    left = [job for job in jobs if job not in log.records]
    deadline = time.monotonic() + 60 * options.minutes
    _say(f"{len(left):,} runs to make; {len(done):,} are already in {log.path}.")
    with tqdm(total=len(left), unit="run", smoothing=0, disable=None) as bar:
        for alone, workers in (True, 1), (False, options.workers):
            for record in run_in_workers(
                run_job,
                [job for job in left if job.task.alone == alone],
                workers=workers,
                threads=2 if workers == 1 else 1,
                time_limit=lambda job: _PEER_SECONDS if is_peer(job.method) else _OWN_SECONDS,
                deadline=deadline,
            ):
                log.append(record)
                bar.update()


def _plot(log: RunLog) -> None:
    scores = Scores(log.records.values())
    curve = SUITES["curve"].tasks
    if not all(scores.within([task]) for task in curve):
        return
    if not find_spec("matplotlib"):
        _say(f"Matplotlib is not installed, so there is no plot. To add it: {_INSTALL}")
        return
    from benchmarks.plot import plot_error_against_calls

    path = log.path.with_suffix(".png")
    plot_error_against_calls(scores, path)
    _say(f"The plot of error against calls is {path}.")


def _say(text: str) -> None:
    print(text, file=sys.stderr)
