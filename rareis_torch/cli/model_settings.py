"""The keys that say how a model is run. Each one that is given overrides what the model declares."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from rareis_torch.blackbox import Program
from rareis_torch.cli import run_folder
from rareis_torch.errors import missing_extra
from rareis_torch.estimators import Estimator
from rareis_torch.problems import Problem, Risk
from rareis_torch.runs.checkpoint import Checkpoint, stored_seed
from rareis_torch.runs.pending import Purpose
from rareis_torch.runs.provenance import OtherRun
from rareis_torch.runs.store import StoreDamaged

_ARGUMENTS = {
    "workers": "workers",
    "dask": "executor",
    "batch_size": "batch_size",
    "retries": "retries",
    "on_failure": "on_failure",
    "store": "store",
    "model_version": "version",
    "fingerprint": "fingerprint",
    "recheck": "recheck",
}


@contextmanager
def with_model_settings(problem: Problem, settings: dict[str, Any]) -> Iterator[Problem]:
    given = {key: settings[key] for key in _ARGUMENTS if settings.get(key) is not None}
    if not isinstance(problem, Risk):
        if given:
            raise ValueError(f"{problem} has no model, so leave out {' and '.join(given)}.")
        yield problem
        return
    model, changes = problem.model, {_ARGUMENTS[key]: value for key, value in given.items()}
    if "store" in changes:
        changes["store"] = str(changes["store"])
    if settings["repeats"] is not None and changes.get("store", model.store):
        raise ValueError("A store holds one run, so repeats cannot use one.")
    with ExitStack() as stack:
        if "dask" in given:
            changes["executor"] = stack.enter_context(
                _dask_client(str(given["dask"]), changes.pop("workers", None))
            )
            changes["workers"] = 1
        elif "workers" in given:
            changes["executor"] = None
        yield problem.with_model(model.with_settings(**changes)) if changes else problem


def with_automatic_store(problem: Risk, estimator: Estimator, settings: dict[str, Any], folder: Path) -> Risk:
    """Give a program or a row-by-row model that names no store one in the run's folder.

    The same run goes on from a store that it left there unfinished. A job of a sweep also takes up a finished
    one, since a scheduler may run it again.
    """
    model = problem.model
    is_slow = not model.vectorized or isinstance(model.fn, Program)
    if not is_slow or model.store is not None or settings["repeats"] is not None:
        return problem

    def stored_in(path: Path) -> Risk:
        return problem.with_model(model.with_settings(store=path))

    purpose = Purpose.of(problem, estimator)
    for path in run_folder.stores(folder):
        with suppress(OtherRun, StoreDamaged):
            seed = stored_seed(path) if settings["seed"] is None else settings["seed"]
            with closing(Checkpoint(path, stored_in(path), estimator, seed or 0)) as checkpoint:
                batches = checkpoint.batches_from(0)
            stop = batches[-1].budget_slice.stop if batches else settings["budget"]
            is_same = all(b.purpose == purpose for b in batches) and (
                settings["rtol"] or stop == settings["budget"]
            )
            if is_same and (run_folder.is_job_of_sweep(folder) or sum(b.done.sum() for b in batches) < stop):
                return stored_in(path)
    return stored_in(run_folder.new_store(folder))


def _dask_client(where: str, workers: int | None) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("dask=", "dask[distributed]") from None
    if where == "local":
        return Client(n_workers=workers, threads_per_worker=1, dashboard_address=None, set_as_default=False)
    if workers is not None:
        raise ValueError("A cluster has its own workers. Leave out workers, or use dask=local.")
    if "://" in where:
        return Client(where, set_as_default=False)
    if not Path(where).is_file():
        raise ValueError(
            f"dask must be local, an address such as tcp://head:8786, or a scheduler file, not {where}."
        )
    return Client(scheduler_file=where, set_as_default=False)
