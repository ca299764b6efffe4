"""Running a user's model: in this process, in workers, as an external program or as a workbook."""

from typing import TYPE_CHECKING, Any

from rareis_torch.blackbox.model import BlackBox
from rareis_torch.blackbox.nested import NestedModel
from rareis_torch.blackbox.program import Program
from rareis_torch.blackbox.workbook import Workbook

if TYPE_CHECKING:
    from rareis_torch.runs.export import export_calls

__all__ = ["BlackBox", "NestedModel", "Program", "Workbook", "export_calls"]


def __getattr__(name: str) -> Any:
    """`export_calls` was released under this package, and lives with the store."""
    if name != "export_calls":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rareis_torch.runs.export import export_calls

    return export_calls
