"""Numbers from CSV files as people save them. No row is dropped or invented: a file that leaves a doubt is refused.

A file passes from bytes to text (`decoding`), to rows of cells (`rows`), to a header and a body (`layout`), and to
numbers (`sheet`). `samples`, `actions`, `edges` and `variants` each know their own kind of table.
"""

from contract_lab.environments.spreadsheets.edges import read_edges
from contract_lab.environments.spreadsheets.file import CsvFile
from contract_lab.environments.spreadsheets.samples import read_sample
from contract_lab.environments.spreadsheets.variants import read_variants

__all__ = ["CsvFile", "read_edges", "read_sample", "read_variants"]
