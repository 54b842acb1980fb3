"""How a long solve talks to whoever runs it."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np


class Monitor:
    """Progress, notes and checkpoints of one batch. This base class logs notes and keeps nothing."""

    def progress(self, fraction: float) -> None:
        """`fraction` of the batch's work is done."""

    def note(self, text: str) -> None:
        """Something that the user should read before waiting."""
        logging.getLogger("contract_lab").warning(text)

    def save(self, state: dict[str, np.ndarray]) -> None:
        """Keep `state`, from which the same batch can go on to the same final numbers."""

    def load(self) -> dict[str, np.ndarray] | None:
        """The state last saved for this batch."""
        return None
