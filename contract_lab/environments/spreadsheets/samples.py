"""A sample: one column of numbers."""

from __future__ import annotations

import numpy as np

from contract_lab.environments.spreadsheets.file import CsvFile
from contract_lab.environments.spreadsheets.sheet import read_column


def read_sample(file: CsvFile, column: str | int | None = None, check_totals: bool = True) -> np.ndarray:
    return read_column(file.path, column, file.key, decimal=file.decimal)
