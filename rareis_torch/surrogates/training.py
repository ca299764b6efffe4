"""Running a Lightning `Trainer` inside a library: quiet by default, and leaving global state as it was."""

from __future__ import annotations

import logging
import math
import os
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import TrainingSet
from rareis_torch.surrogates.soap import Soap

_EPOCHS = 10
_VARIABLES = ("SLURM_NTASKS", "CUDA_DEVICE_ORDER", "CUBLAS_WORKSPACE_CONFIG")
_TALKATIVE_MODULES = (
    "pytorch.utilities.rank_zero",
    "fabric.utilities.rank_zero",
    "pytorch.trainer.connectors.signal_connector",
)


def train(
    module: lightning.LightningModule,
    batches: list[tuple[Tensor, ...]],
    epochs: int,
    settings: Mapping[str, Any],
    random: Random,
) -> None:
    """Fit `module` in place. The user's `settings` for the `Trainer` override the defaults."""
    device = random.device
    given = settings.get("callbacks") or []
    given = list(given) if isinstance(given, (list, tuple)) else [given]
    defaults = {
        "accelerator": device.type,
        "devices": 1 if device.index is None or "accelerator" in settings else [device.index],
        "max_epochs": epochs,
        "logger": False,
        "log_every_n_steps": 1,
        "enable_checkpointing": any(isinstance(callback, callbacks.Checkpoint) for callback in given),
        "enable_progress_bar": any(isinstance(callback, callbacks.ProgressBar) for callback in given),
        "enable_model_summary": False,
        # Without this, a job inside SLURM or MPI would be taken for one rank of a distributed run.
        "plugins": [LightningEnvironment()],
    }
    # Lightning makes tensors of its own on the default device, and expects that to be the CPU.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with _kept_quiet(), _process_restored(), torch.enable_grad(), seeded(random), on_cpu:
        trainer = lightning.Trainer(**{**defaults, **settings, "callbacks": given})
        trainer.fit(module.train(), train_dataloaders=_Batches(batches))
    # Lightning leaves the module on the CPU, and holding on to its trainer.
    module.trainer = None  # type: ignore[assignment]
    module.to(device).eval()


@dataclass(frozen=True)
class Training:
    """How a built-in network is trained.

    Attributes:
        updates: The updates of the first fit, of a later one, and of the one that the final sample rests on.
        rows: The calls in one update.
        rotates: Whether to use `Soap`, and not the cheaper Adam.
    """

    updates: tuple[int, int, int]
    rows: int
    learning_rate: float
    weight_decay: float
    rotates: bool = True

    def n_updates(self, data: TrainingSet, is_first: bool) -> int:
        later = self.updates[2] if data.is_final else self.updates[1]
        return round(data.effort * (self.updates[0] + later * data.is_final if is_first else later))

    def cost(self, effort: float, microseconds_per_point: float) -> float:
        """The rough time of a run's fits, in microseconds."""
        return 3 * effort * sum(self.updates) * self.rows * microseconds_per_point


def train_in_updates(
    module: nn.Module, error: Callable[[], Tensor], training: Training, n_updates: int, random: Random
) -> None:
    """Minimise `error()`, which draws its own minibatch, over the parameters of `module`."""
    fit = _Minimisation(module, error, training, math.ceil(n_updates / _EPOCHS))
    train(fit, [(torch.zeros(1, device=random.device),)], _EPOCHS, {}, random)


class _Minimisation(lightning.LightningModule):
    """Lightning's own work per step costs as much as an update of a small network, so a step makes many."""

    def __init__(
        self, module: nn.Module, error: Callable[[], Tensor], training: Training, n_updates: int
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.module, self._error, self._training, self._n_updates = module, error, training, n_updates

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self._training.rotates:
            return Soap(self.parameters())
        return torch.optim.Adam(self.parameters(), betas=(0.9, 0.97), fused=True)

    def training_step(self, batch: Any) -> None:
        optimizer = self.trainer.optimizers[0]
        # A filter's poles and a maximum's dates are not weights, and have no reason to be near 0.
        weights = [
            weight for name, weight in self.named_parameters() if not name.endswith(("poles", "dates"))
        ]
        for update in range(self._n_updates):
            done = (self.current_epoch + (update + 0.5) / self._n_updates) / _EPOCHS
            rate = optimizer.param_groups[0]["lr"] = self._training.learning_rate * min(
                15 * done, 1.07 * (1 - done)
            )
            optimizer.zero_grad()
            self._error().backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)
            with torch.no_grad():
                for weight in weights:
                    weight.mul_(1 - self._training.weight_decay * rate)
            optimizer.step()


@contextmanager
def seeded(random: Random) -> Iterator[None]:
    """Let code that draws from torch's global generator, such as dropout, draw from the run's seed."""
    on_gpu = [random.device] if random.device.type == "cuda" else []
    with torch.random.fork_rng(devices=on_gpu):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[d.index] for d in on_gpu)):
            generator.manual_seed(random.seed())
        yield


class _Batches:
    """Ready batches. A plain list would be read by Lightning as a list of loaders."""

    def __init__(self, batches: list[tuple[Tensor, ...]]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)


@contextmanager
def _process_restored() -> Iterator[None]:
    """Undo what Lightning does to the process, and hide from it the Slurm job that the process may be in."""
    handler = signal.getsignal(signal.SIGINT)
    variables = {name: os.environ.get(name) for name in _VARIABLES}
    # In such a job it resumes from any hpc_ckpt_*.ckpt in the working folder, whatever its plugins.
    os.environ.pop("SLURM_NTASKS", None)
    try:
        yield
    finally:
        # After a Ctrl-C during its set-up, it leaves every later one ignored.
        if handler is not None and signal.getsignal(signal.SIGINT) != handler:
            signal.signal(signal.SIGINT, handler)
        for name, value in variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _kept_quiet() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in _TALKATIVE_MODULES]

    def silence(record: logging.LogRecord) -> bool:
        return False

    for logger in loggers:
        logger.addFilter(silence)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except SystemExit as exit_:
        # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel and its paid calls.
        if isinstance(exit_.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        # It turns SIGTERM into an exit with no status, which a scheduler would take for a success.
        raise SystemExit(128 + signal.SIGTERM if exit_.code is None else exit_.code) from None
    finally:
        for logger in loggers:
            logger.removeFilter(silence)
