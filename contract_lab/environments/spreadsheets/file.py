"""A CSV file, and what its user has said about it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from pathlib import Path

from contract_lab.core.errors import InputError


@dataclass(frozen=True)
class CsvFile:
    """`key` is the config key that names the file. An option that is None is found out from the contents."""

    path: str
    key: str = "file"
    header: bool | None = None  # whether the table's first row names its columns
    decimal: str | None = None
    encoding: str | None = None

    def contents(self) -> bytes:
        try:
            return Path(self.path).expanduser().read_bytes()
        except (OSError, ValueError) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            raise self.refusal(f"it cannot be read ({reason}); give the path of a CSV file.") from None

    def digest(self) -> str:
        """Changes whenever the contents do."""
        return hashlib.sha256(self.contents()).hexdigest()

    def refusal(self, cure: str) -> InputError:
        return InputError(self.key, self.path, cure)
