"""The `rareis` command: the only module that imports Hydra. Torch is imported only once a job starts."""

from __future__ import annotations

import io
import os
import re
import sys
from pathlib import Path
from typing import Any, NoReturn, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from rareis_torch.errors import ModelError

_FULL_ERROR = "HYDRA_FULL_ERROR"
_PATH_KEYS = ("problem.prices", "problem.model", "hydra.run.dir", "hydra.sweep.dir")
_INTERRUPTED = 130


class _JobFailed(Exception):
    """A job of a sweep failed, and has said why."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the terminal cannot show must not cost the result.
            stream.reconfigure(errors="backslashreplace")
    typed, full_error = sys.argv, os.environ.get(_FULL_ERROR)
    wants_traceback = full_error == "1"

    def job(config: DictConfig) -> None:
        _run_job(config, wants_traceback)

    is_sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(typed))
    sys.argv = [typed[0], *(_quoted(argument, is_sweep) for argument in typed[1:])]
    # Hydra then passes every error on, where it would print a traceback for some.
    os.environ[_FULL_ERROR] = "1"
    try:
        hydra.main(str(_config_folder()), "config", version_base="1.3")(job)()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(_INTERRUPTED)
    except Exception as error:
        if wants_traceback:
            raise
        _fail(error)
    finally:
        sys.argv = typed
        os.environ.pop(_FULL_ERROR, None)
        if full_error is not None:
            os.environ[_FULL_ERROR] = full_error


def _config_folder() -> Path:
    """A wheel has `conf` inside the package, and a checkout has it beside."""
    package = Path(__file__).resolve().parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def _quoted(argument: str, is_sweep: bool) -> str:
    """Quote paths and asset names, in which Hydra's grammar refuses accents, brackets and more."""
    key, _, value = argument.partition("=")
    if not value or value[0] in "'\"":
        return argument
    if key == "problem.weights" and value[0] == "{":
        values = re.split(r"(?<=}),\s*(?={)", value)
    elif key in _PATH_KEYS:
        is_list = is_sweep and key.startswith("problem.") and not os.path.exists(re.sub(r":\w+$", "", value))
        values = value.split(",") if is_list else [value]
    else:
        return argument
    return f"{key}=" + ",".join(QuotedString(text, Quote.single).with_quotes() for text in values)


def _run_job(config: DictConfig, wants_traceback: bool) -> None:
    run = HydraConfig.get()
    is_sweep = run.mode == RunMode.MULTIRUN
    if is_sweep:
        print(f"Job {run.job.num}: {' '.join(run.overrides.task)}", flush=True)
    try:
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise ValueError(f"Give {' and '.join(f'{key}=...' for key in missing)}; see rareis --help.")
        settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
        from rareis_torch.command.job import run_job

        run_job(settings, Path(run.runtime.cwd), Path(run.runtime.output_dir))
    except Exception as error:
        if wants_traceback:
            raise
        if not is_sweep:
            _fail(error)
        # Hydra runs the other jobs, and then raises only the first failure.
        print(f"error in job {run.job.num}: {_message(error)}", file=sys.stderr)
        raise _JobFailed("Not every job of the sweep finished; the causes are above.") from None
    finally:
        if is_sweep:
            print(flush=True)


def _fail(error: Exception) -> NoReturn:
    # A reader that left early, as in `rareis --help | head`, needs no message.
    if not isinstance(error, BrokenPipeError):
        print(f"error: {_message(error)}", file=sys.stderr)
    sys.exit(1)


def _message(error: BaseException) -> str:
    text = str(error).strip()
    if isinstance(error, OverrideParseException):
        return f"{error.override!r} is not of the form key=value ({text.splitlines()[0]}). See rareis --help."
    if isinstance(error, HydraException):
        # Hydra advises +key=..., which would add a mistyped key and then ignore it.
        if unknown := re.match(r"Could not override '([^']*)'\.", text):
            return (
                f"{unknown[1]} is not a key of the chosen options. "
                "To list their keys, replace it by --help and keep the rest."
            )
        if "Ambiguous value" in text:
            return f"{text.splitlines()[0]}. Add -m for a sweep, or write a list as [a,b]."
        return re.sub(r"\n\s*", " ", text.split("Config search path")[0].strip())
    if isinstance(error, (ValueError, TypeError, OSError, ImportError, ModelError, _JobFailed)):
        return "\n".join([text, *getattr(error, "__notes__", ())])
    return f"{type(error).__name__}: {text}\nSet {_FULL_ERROR}=1 to see where this happened."
