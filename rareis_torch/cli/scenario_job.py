"""The model of a job on a scenario set: a Python function, a program, or one that runs elsewhere."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import Any

from rareis_torch.blackbox import BlackBox, Program
from rareis_torch.cli.by_name import texts_by_name
from rareis_torch.cli.outside_models import model_of, store_in
from rareis_torch.cli.problem_keys import problem_keys_in_errors, with_problem_keys
from rareis_torch.cli.user_file import object_from_file
from rareis_torch.inputs import Scenarios
from rareis_torch.surrogates.proxy import ProxyValues

_READING_KEYS = ("decimal", "encoding", "sheet")


@contextmanager
def scenario_model(typed_in: Path, keys: dict[str, Any]) -> Iterator[BlackBox]:
    if keys["model"] is not None and keys["command"] is not None:
        raise ValueError("Give problem.model or problem.command, not both.")
    with ExitStack() as stack:
        fn = None
        if keys["model"] is not None:
            fn = stack.enter_context(object_from_file(str(keys["model"]), typed_in, "loss"))
            if isinstance(fn, BlackBox) or not callable(fn):
                raise TypeError(
                    f"problem.model must name a function of the scenarios, not a {type(fn).__name__}. For an "
                    "rt.BlackBox with its own rt.Scenarios, use problem=file."
                )
        with chdir(typed_in), problem_keys_in_errors():
            if keys["command"] is not None:
                fn = Program(
                    **{key: keys[key] for key in ("command", "files", "timeout", "folder", "decimal")}
                )
            columns = {key: _column(keys[key]) for key in ("id", "time", "weight")}
            files = texts_by_name("scenarios", keys["scenarios"], "series", "{equity:a.csv,rate:b.csv}")
            scenarios = Scenarios(files, **columns, **{key: keys[key] for key in _READING_KEYS})
            settings = (
                {"store": store_in(keys["folder"])} if fn is None else {"vectorized": keys["vectorized"]}
            )
            model = model_of(fn, scenarios, keys, **settings)
        print(scenarios, *(f"  {with_problem_keys(note)}" for note in scenarios.notes), sep="\n", flush=True)
        yield model


def proxies_of(keys: dict[str, Any], typed_in: Path) -> list[ProxyValues]:
    """The problem's proxy as a surrogate, if it has one."""
    if keys["name"] != "scenarios" or keys["proxy"] is None:
        return []
    path = typed_in / Path(str(keys["proxy"])).expanduser()
    return [ProxyValues(path, decimal=keys["decimal"], encoding=keys["encoding"])]


def _column(given: Any) -> Any:
    return False if str(given).lower() == "false" else None if given is None else str(given)
