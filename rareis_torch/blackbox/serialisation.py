"""Sending a model to another process."""

from __future__ import annotations

import sys
import uuid
import warnings
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np

from rareis_torch._worker.model_call import ModelCall, Outcome, call_packed
from rareis_torch.blackbox.users_code import is_users_own


class SerialisedModel:
    """A model call that any executor can run: a thread calls it, and a process gets it by cloudpickle."""

    def __init__(self, call: ModelCall) -> None:
        self._call, self.token = call, uuid.uuid4().hex

    def __call__(self, x: np.ndarray) -> Outcome:
        return self._call(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (call_packed, self.token, self.packed)

    @cached_property
    def packed(self) -> bytes:
        packed = self._pickled()
        # The name by which NumPy rebuilds a Generator.
        if b"__generator_ctor" in packed:
            warnings.warn(
                "The model holds a NumPy random generator. Each worker gets a copy, so noise drawn from it "
                "repeats among them, and the interval may be too narrow. Make the noise one of the inputs.",
                stacklevel=1,
            )
        return packed

    def _pickled(self) -> bytes:
        """The user's own files travel with the model where they can, since a worker may not find them."""
        known = cloudpickle.list_registry_pickle_by_value()
        own = [
            module
            for name, module in list(sys.modules.items())
            if "." not in name and name not in known and is_users_own(name) and "__path__" not in vars(module)
        ]
        own = [module for module in own if sys.modules.get(module.__name__) is module]
        for by_value in (set(own), set()):
            for module in by_value:
                cloudpickle.register_pickle_by_value(module)
            try:
                return cloudpickle.dumps(self._call)
            except Exception as error:
                cause = error
            finally:
                for module in by_value:
                    cloudpickle.unregister_pickle_by_value(module)
        raise TypeError(
            f"The model cannot be sent to another process ({cause}). Put the model in a module of its own, "
            "such as my_model.py, and import it from there. Or open files, locks and connections inside the "
            "function, or pass executor=ThreadPoolExecutor(n)."
        ) from cause
