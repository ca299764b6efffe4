"""The keys that say how a model is run. Each one that is given overrides what the model declares."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rareis_torch.errors import missing_extra
from rareis_torch.problems import Problem, Risk

_ARGUMENTS = {
    "workers": "workers",
    "dask": "executor",
    "batch_size": "batch_size",
    "retries": "retries",
    "on_failure": "on_failure",
    "store": "store",
    "model_version": "version",
    "fingerprint": "fingerprint",
}


@contextmanager
def with_model_settings(problem: Problem, settings: dict[str, Any], folder: Path) -> Iterator[Problem]:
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
    is_slow = not model.vectorized or settings["problem"]["name"] == "program"
    if is_slow and model.store is None and settings["repeats"] is None:
        changes.setdefault("store", _unused_store(folder))
    with ExitStack() as stack:
        if "dask" in given:
            changes["executor"] = stack.enter_context(
                _dask_client(str(given["dask"]), changes.pop("workers", None))
            )
            changes["workers"] = 1
        elif "workers" in given:
            changes["executor"] = None
        yield (
            Risk(model.with_settings(**changes), problem.measure, output=problem.output)
            if changes
            else problem
        )


def _unused_store(folder: Path) -> Path:
    """A run that names no store starts anew, also in a folder that has been used before."""
    names = itertools.chain(["calls.sqlite"], (f"calls_{number}.sqlite" for number in itertools.count(2)))
    return next(folder / name for name in names if not (folder / name).exists())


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
