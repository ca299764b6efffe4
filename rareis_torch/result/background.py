"""What a reader must know of the problem behind an estimate: what its loss is, and what is in doubt."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rareis_torch._utils.formatting import listed
from rareis_torch.blackbox import BlackBox, Workbook
from rareis_torch.blackbox.outputs import Outputs
from rareis_torch.fitting.fitted import FittedInputs
from rareis_torch.inputs import Scenarios
from rareis_torch.problems import Risk

# The readers' notes that tell of a guess or a gap which could change the answer. The others only inform.
_DOUBTFUL_NOTE = re.compile(
    "was read as a risk factor|was read as a scenario|was taken as the scenario's weight|"
    "matched row by row|"
    "are not evenly spaced|are not numbered consecutively|were not counted as scenarios|"
    "were put in the order of their steps|has the same columns on other sheets|"
    "^Rows without an amount|^The model's claims are not cut"
)
_MOST_CELLS = 40
_RULES = {
    "max": "the largest of the model's outputs",
    "min": "the smallest of the model's outputs",
    "max_abs": "the largest absolute value among the model's outputs",
}


@dataclass(frozen=True)
class Background:
    """What a ready-made problem knows about itself.

    Attributes:
        loss: What the loss is, as words that can follow "The loss is".
        fit: The fit to data, if any. It prints its summary, and has `notes`, `warnings` and `tail_plots`.
        is_money: False where the loss is a fraction, so that no currency belongs on it.
        own_funds: An insurer's own funds today.
    """

    loss: str
    fit: Any = None
    is_money: bool = True
    own_funds: float | None = None

    def attach_to(self, model: BlackBox) -> None:
        # The inputs carry it, since every copy of the model shares them and no fingerprint looks into them.
        vars(model.inputs)["_background"] = (model.fn, self)


def fit_behind(inputs: Any) -> Any:
    """The fit to data that these inputs come from, if any."""
    if isinstance(inputs, FittedInputs):
        return inputs
    _, background = getattr(inputs, "_background", (None, None))
    return None if background is None else background.fit


def facts_of(problem: Any) -> dict[str, str]:
    """Texts for an estimate's `Setup.facts`, which a saved file keeps."""
    if not isinstance(problem, Risk):
        return {}
    model = problem.model
    facts = {"loss": _plain_loss(model.returned, problem.output)}
    doubts = doubts_about(model.inputs)
    if isinstance(model.fn, Workbook):
        facts["loss"] += f". The output is {model.fn.output_text} of {model.fn.path.name}"
        facts["cells"] = "\n".join(cell_lines(model.fn))
        far = model.fn._far_from_saved(model.inputs, model.columns)
        doubts = [*doubts, *model.fn.warnings, *far, *model.fn.notes]
    if doubts:
        facts["doubts"] = "\n".join(" ".join(text.splitlines()) for text in doubts)
    fn, background = getattr(model.inputs, "_background", (None, None))
    # A user may have put another function on these inputs, or asked for another loss.
    if background is not None and fn is model.fn:
        facts |= {} if background.is_money else {"loss_unit": "fraction"}
        if problem.output == "loss" and model.returned.rule == "sum":
            facts["loss"] = background.loss
            facts |= {} if background.own_funds is None else {"own_funds": repr(background.own_funds)}
    return facts


def cell_lines(workbook: Workbook) -> list[str]:
    n_more = len(workbook.cell_lines) - _MOST_CELLS
    more = [f"and {n_more:,} more cells"] * (n_more > 0)
    return [*workbook.cell_lines[:_MOST_CELLS], *more, *workbook.output_lines[:_MOST_CELLS]]


def doubts_about(inputs: Any) -> list[str]:
    """The reasons to doubt how these inputs were read or fitted."""
    if isinstance(inputs, Scenarios):
        return doubtful(inputs.notes)
    fit = fit_behind(inputs)
    return [] if fit is None else [*fit.warnings, *doubtful(fit.notes)]


def doubtful(notes: Sequence[str]) -> list[str]:
    # Without a header, an empty column may be a step or a factor that was lost.
    has_header = not any(note.startswith("The file has no header") for note in notes)
    return [
        note
        for note in notes
        if _DOUBTFUL_NOTE.search(note) or (not has_header and note.startswith("Columns that hold nothing"))
    ]


def with_doubts(warnings: Sequence[str], facts: Mapping[str, str]) -> list[str]:
    """An estimate's warnings, after the doubts about its inputs that are not yet among them."""
    # The command repeats those doubts with its own keys in place of the arguments.
    known = {text.replace("problem.", "") for text in warnings}
    doubts = facts.get("doubts", "").splitlines()
    return [*(text for text in doubts if text.replace("problem.", "") not in known), *warnings]


def loss_in_words(facts: Mapping[str, str], part_names: tuple[str, ...]) -> str:
    """Also for a file that was saved without these words."""
    if "output" not in facts and "loss" not in facts:
        return "that of the saved run, whose file does not describe it"
    return facts.get("loss") or _plain_loss(Outputs(part_names), facts["output"])


def _plain_loss(returned: Outputs, output: str) -> str:
    rule, names = returned.rule, listed([name[:80] for name in returned.names])
    if len(returned) == 1 and isinstance(rule, str) and rule != "max_abs":
        what = "the model's output" + f" {names}" * bool(returned.labels)
    elif rule == "sum":
        what = f"the sum of the model's parts ({names})"
    elif isinstance(rule, str):
        what = f"{_RULES[rule]} ({names})" if rule in _RULES else f"the model's output {rule[:80]}"
    else:
        what = f"what the function given as combine makes of the model's outputs ({names})"
    if output == "loss":
        return what
    return f"minus {what}, which is " + (
        "a profit" if output == "profit" else "a limit state that fails below 0"
    )
