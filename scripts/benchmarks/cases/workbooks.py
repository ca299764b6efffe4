"""Workbooks of our own. Run as a script, it writes examples/project.xlsx, which needs LibreOffice."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
from openpyxl.styles import Font
from openpyxl.workbook.defined_name import DefinedName

_TABLE = [
    ["Name", "Value", "Distribution", "Mean", "Std", "CV", "Min", "Mode", "Max", "Zero probability"],
    ["investment", 900, "pert", None, None, None, 800, 900, 1300],
    ["volume", 100, "lognormal", 100, None, 0.15],
    ["price", 5, "normal", 5, 0.4],
    ["unit_cost", 2.5, "triangular", None, None, None, 2.2, 2.5, 3.2],
    ["growth", 0.03, "normal", 0.03, 0.015],
    ["repair", 0, "lognormal", 150, 100, None, None, None, None, 0.8],
    ["tax", 0.25],
    ["discount", 0.07],
    [],
    ["Pearson", "volume", "price"],
    ["volume", 1],
    ["price", -0.3, 1],
]
_YEAR = {
    "Year": "=A{last}+1",
    "Volume": "=Inputs!$B$3*(1+Inputs!$B$6)^(A{row}-1)",
    "Margin": "=B{row}*(Inputs!$B$4-Inputs!$B$5)",
    "Depreciation": "=IF(A{row}<=5,Inputs!$B$2/5,0)",
    "Repair": "=IF(A{row}=3,Inputs!$B$7,0)",
    "Tax": "=Inputs!$B$8*MAX(C{row}-D{row}-E{row},0)",
    "Cash flow": "=C{row}-E{row}-F{row}",
}


def project(years: int = 10) -> openpyxl.Workbook:
    """The net present value, named NPV, of a made-up investment. It has seven formulas a year."""
    book = openpyxl.Workbook()
    inputs, flows = book.worksheets[0], book.create_sheet("Cash flow")
    inputs.title = "Inputs"
    for row in _TABLE:
        inputs.append(row)
    flows.append(list(_YEAR))
    for row in range(2, years + 2):
        flows.append([formula.format(row=row, last=row - 1) for formula in _YEAR.values()])
    flows["A2"], flows["I1"], flows["I2"] = 1, "NPV", f"=NPV(Inputs!B9,G2:G{years + 1})-Inputs!B2"
    book.defined_names["NPV"] = DefinedName("NPV", attr_text="'Cash flow'!$I$2")
    for sheet in book:
        for cell in sheet[1]:
            cell.font, sheet.column_dimensions[cell.column_letter].width = Font(bold=True), 15
    return book


def project_value(x: np.ndarray, years: int = 10) -> np.ndarray:
    """The same model in NumPy, for the six random inputs `(n, 6)`."""
    investment, volume, price, unit_cost, growth, repair = x.T[:, :, None]
    year = np.arange(1, years + 1)
    earnings = volume * (1 + growth) ** (year - 1) * (price - unit_cost) - repair * (year == 3)
    flows = earnings - 0.25 * np.maximum(earnings - investment / 5 * (year <= 5), 0)
    return flows @ 1.07**-year - investment[:, 0]


def save_calculated(book: openpyxl.Workbook, path: Path) -> None:
    """Save the workbook with the values that LibreOffice calculates."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        book.save(folder / "book.xlsx")
        profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
        command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "out", "book.xlsx"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        shutil.copy(folder / "out" / "book.xlsx", path)


if __name__ == "__main__":
    save_calculated(project(), Path(__file__).parents[3] / "examples" / "project.xlsx")
