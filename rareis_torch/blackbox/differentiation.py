"""Calling a torch model with gradients."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from rareis_torch._utils.chunks import rows_per_chunk
from rareis_torch.blackbox.model import BlackBox, evaluation_mode
from rareis_torch.blackbox.nested import NestedModel

_CANNOT = "The model cannot be differentiated"
# The graph of one batch is held in memory.
_MOST_VALUES = 2**16


def check_differentiable(model: BlackBox) -> None:
    if isinstance(model, NestedModel):
        raise TypeError(
            f"{_CANNOT}: a nested run does not know which scenarios lie in the tail exactly enough."
        )
    if not isinstance(model.fn, nn.Module):
        what = "it runs elsewhere" if model.fn is None else f"it is a {type(model.fn).__name__}"
        raise TypeError(
            f"{_CANNOT}: {what}, and not a torch nn.Module with parameters. For the derivatives in its "
            "inputs, use sensitivities()."
        )
    if not any(parameter.requires_grad for parameter in model.fn.parameters()):
        raise TypeError(f"{_CANNOT}: it has no nn.Parameter that requires a gradient.")


def weighted_gradient(
    model: BlackBox, x: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, dict[Tensor, Tensor]]:
    """The outputs `(n,)` at `x` `(n, d)`, and the gradient of their sum by `weight` `(n,)` in each parameter.

    Parameters that the outputs do not depend on are left out.
    """
    module = model.fn
    assert isinstance(module, nn.Module)
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    n_rows = (model.batch_size or rows_per_chunk(x.shape[1], _MOST_VALUES)) if model.vectorized else 1
    outputs, gradients = [], dict[Tensor, Tensor]()
    with evaluation_mode(module), torch.inference_mode(False), torch.enable_grad():
        for start in range(0, len(x), n_rows):
            rows = slice(start, start + n_rows)
            output = _output(model, module, torch.tensor(x[rows], device="cpu").to(parameters[0].real))
            outputs.append(output.detach().cpu().numpy())
            if not output.requires_grad:
                continue
            found = torch.autograd.grad(
                output, parameters, output.new_tensor(weight[rows]), allow_unused=True
            )
            for parameter, gradient in zip(parameters, found, strict=True):
                if gradient is not None:
                    gradients[parameter] = (
                        gradient + gradients[parameter] if parameter in gradients else gradient
                    )
    if not gradients:
        raise TypeError(
            f"{_CANNOT}: autograd finds no path from its parameters to its output. Look for detach, item, "
            "no_grad, NumPy or a comparison on the way."
        )
    for name, parameter in module.named_parameters():
        if parameter in gradients and not gradients[parameter].sum().isfinite():
            raise ValueError(
                f"The gradient in {name} is not finite. A square root at 0 does that, also in a branch of "
                "torch.where that is not taken."
            )
    return np.concatenate(outputs), gradients


def _output(model: BlackBox, module: nn.Module, x: Tensor) -> Tensor:
    """The model's one output `(n,)`, float64."""
    try:
        returned = module(x if model.vectorized else x[0])
    except RuntimeError as error:
        if "requires grad" not in str(error):
            raise
        raise TypeError(f"{_CANNOT}: it leaves torch on the way. {error}") from error
    if not isinstance(returned, Tensor):
        raise TypeError(f"{_CANNOT}: it returns a {type(returned).__name__}, and not a tensor.")
    return model.returned.combined(returned.reshape(len(x), model.n_outputs).double())
