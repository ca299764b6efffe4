"""The `rareis` command: the only module that imports Hydra. Torch is imported only once a job starts."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, ClassVar, NoReturn, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rareis_torch._utils.shell import shell_command, shell_word
from rareis_torch.cli import parallel, slips, subcommands
from rareis_torch.cli.grid import stops
from rareis_torch.cli.known_keys import config_folder
from rareis_torch.cli.output import LastingOutput
from rareis_torch.cli.typed_text import quoted
from rareis_torch.errors import EstimateWarning, FileKeptWarning, LossesAwaited, ModelError, missing_extra

_FULL_ERROR = "HYDRA_FULL_ERROR"
_FAILED, _WAITING, _INTERRUPTED = 1, 3, 130


class SweepWatch(Callback):
    """Learns a sweep's folder from Hydra, to tell at the end how its jobs fared, wherever they ran."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepWatch.folder = Path(str(config.hydra.sweep.dir))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the terminal cannot show must not cost the result.
            stream.reconfigure(errors="backslashreplace")
    wants_traceback = os.environ.get(_FULL_ERROR) == "1"
    try:
        with _plain_warnings():
            if sys.argv[1:] and sys.argv[1] in subcommands.NAMES:
                subcommands.run(sys.argv[1:])
            else:
                _run_hydra(wants_traceback)
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *getattr(interrupt, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(_INTERRUPTED)
    except Exception as error:
        if wants_traceback:
            raise
        _fail(error)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show the package's own warnings without Python's file names and line numbers."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, (EstimateWarning, FileKeptWarning)):
            print(f"warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *place)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FileKeptWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _run_hydra(wants_traceback: bool) -> None:
    def job(config: DictConfig) -> None:
        (_run_job_of_sweep if HydraConfig.get().mode == RunMode.MULTIRUN else _run_alone)(
            config, wants_traceback
        )

    typed, SweepWatch.folder = sys.argv, None
    sys.argv = [typed[0], *_hydra_arguments(typed[1:])]
    try:
        # Hydra then passes every error on, where it would print a traceback for some.
        with parallel.environment({_FULL_ERROR: "1"}), redirect_stdout(LastingOutput(sys.stdout)):
            hydra.main(str(config_folder()), "config", version_base="1.3")(job)()
    finally:
        sys.argv = typed
    if SweepWatch.folder is not None:
        _end_sweep(SweepWatch.folder)


def _hydra_arguments(typed: list[str]) -> list[str]:
    meant = slips.mended(typed)
    if sorted(meant) != sorted(typed):
        print(f"Read as: {shell_command(['rareis', *meant])}", file=sys.stderr)
    for doubt in slips.doubts(meant):
        print(f"warning: {doubt}", file=sys.stderr)
    arguments = [quoted(argument, slips.is_sweep(meant)) for argument in meant]
    added = [f"+hydra.callbacks.rareis._target_={__name__}.{SweepWatch.__name__}"]
    if "hydra/launcher=submitit_local" in typed:
        # It starts a whole batch at once. A value that the user gives comes later, and so wins.
        added.append(f"hydra.sweeper.max_batch_size={parallel.cores()}")
    return [*added, *arguments]


def _run_job(config: DictConfig) -> None:
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise ValueError(f"Give {' and '.join(f'{key}=...' for key in missing)}; see rareis --help.")
    settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    from rareis_torch.cli.job import run_job

    runtime = HydraConfig.get().runtime
    run_job(settings, Path(runtime.cwd), Path(runtime.output_dir))


def _run_alone(config: DictConfig, wants_traceback: bool) -> None:
    """Ends the process itself, since Hydra adds lines of its own to an error that reaches it."""
    stops.clear(Path(HydraConfig.get().runtime.output_dir))
    try:
        _run_job(config)
    except LossesAwaited as awaited:
        print(awaited, flush=True)
        sys.exit(_WAITING)
    except Exception as error:
        if wants_traceback:
            raise
        _fail(error)


def _run_job_of_sweep(config: DictConfig, wants_traceback: bool) -> None:
    """Leaves the cause of a failure in the job's folder. If it were raised, later batches would not run."""
    run = HydraConfig.get()
    folder = Path(run.runtime.output_dir)
    stops.clear(folder)
    with parallel.beside_other_jobs(run.launcher, run.sweeper.get("max_batch_size")):
        print(f"Job {run.job.num}: {' '.join(run.overrides.task)}", flush=True)
        try:
            _run_job(config)
        except LossesAwaited as awaited:
            stops.write(folder, stops.WAITING, str(awaited))
            print(awaited)
        except (Exception, SystemExit) as error:
            stops.write(folder, stops.FAILED, _message(error))
            if wants_traceback:
                raise
            print(f"error in job {run.job.num}: {_message(error)}", file=sys.stderr)
        print(flush=True)


def _end_sweep(folder: Path) -> None:
    found = stops.of_last_sweep(folder)
    print(f"For a table and a plot: rareis summarize {shell_word(folder)}", flush=True)
    if found[stops.WAITING]:
        print("These jobs wait for losses:", *_listed(found[stops.WAITING]), sep="\n", flush=True)
    if found[stops.FAILED]:
        print("error: These jobs failed:", *_listed(found[stops.FAILED]), sep="\n", file=sys.stderr)
        sys.exit(_FAILED)
    if found[stops.WAITING]:
        sys.exit(_WAITING)


def _listed(jobs_by_cause: dict[str, list[str]]) -> list[str]:
    return [f"  {', '.join(jobs)}: {' '.join(cause.splitlines())}" for cause, jobs in jobs_by_cause.items()]


def _fail(error: Exception) -> NoReturn:
    # A reader that left early, as in `rareis --help | head`, needs no message.
    if not isinstance(error, BrokenPipeError):
        print(f"error: {_message(error)}", file=sys.stderr)
    sys.exit(_FAILED)


def _message(error: BaseException) -> str:
    text = str(error).strip()
    if isinstance(error, OverrideParseException):
        key, _, value = error.override.partition("=")
        return (
            f"The value of {key} cannot be read: {value}. Write a number as 1234.5, a list as [a,b], and any "
            f"other text in two kinds of quotes, as in \"{key}='text'\"."
        )
    if isinstance(error, (HydraException, OmegaConfBaseException)):
        return _hydra_message(text)
    if isinstance(error, (ValueError, TypeError, OSError, ImportError, ModelError)):
        return "\n".join([text, *getattr(error, "__notes__", ())])
    return f"{type(error).__name__}: {text}\nSet {_FULL_ERROR}=1 to see where this happened."


def _hydra_message(text: str) -> str:
    if launcher := re.search(r"find 'hydra/launcher/((joblib)|submitit_local|submitit_slurm)'", text):
        plugin = f"hydra-{launcher[2] or 'submitit'}-launcher>=1.2,<1.3"
        return str(missing_extra(f"hydra/launcher={launcher[1]}", plugin))
    # Hydra advises +key=..., which would add a mistyped key and then ignore it.
    if unknown := re.match(r"Could not override '([^']*)'\.", text):
        return (
            f"{unknown[1]} is not a key of the chosen options. "
            "To list their keys, replace it by --help and keep the rest."
        )
    if "Ambiguous value" in text:
        return slips.several_values(text.splitlines()[0].partition("argument ")[2].strip("'"))
    if already := re.search(r"An item is already at '([^']*)'", text):
        return f"{already[1]} is a key already. Leave out the + before it."
    return re.sub(r"\n\s*", " ", re.split(r"Config search path|\s+full_key:", text)[0].strip())
