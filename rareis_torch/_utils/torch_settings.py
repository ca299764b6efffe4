"""Shielding a run from torch settings that the caller chose for a network of their own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def usual_torch_settings(device: torch.device) -> Iterator[None]:
    """Autograd at hand, no autocast, and float32 products in full. The caller's settings return afterwards.

    Sampling weights come from float32 matrix products, of which TF32 and bfloat16 keep three digits or fewer.
    """
    with torch.inference_mode(False), ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        try:
            precision = torch.get_float32_matmul_precision()
        except RuntimeError:
            # It was set for one backend, as torch allows from 2.9, and the two ways must not be mixed.
            for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        else:
            if precision != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        yield
