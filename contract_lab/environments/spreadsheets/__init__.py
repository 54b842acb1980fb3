"""Numbers from CSV files as people save them."""

from contract_lab.environments.spreadsheets.file import CsvFile
from contract_lab.environments.spreadsheets.samples import read_sample

__all__ = ["CsvFile", "read_sample"]
