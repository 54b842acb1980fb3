"""Where W&B runs go. W&B's own settings decide whatever the job's config leaves open."""

from __future__ import annotations

import hashlib
import netrc
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from contract_lab.runner.schema import Tracking


@dataclass(frozen=True)
class Destination:
    mode: str  # online, offline or disabled
    server: str
    entity: str | None
    project: str
    root: str  # the folder that holds wandb/

    def marks(self) -> list[str]:
        """In the ledger: this destination's own mark, then that of any other which makes logging here needless."""
        digest = hashlib.sha256(repr((self.server, self.entity, self.project)).encode()).hexdigest()[:8]
        return [f"online-{digest}"] if self.mode == "online" else [f"offline-{digest}", f"online-{digest}", ""]


def is_switched_off(requested: str) -> bool:
    """As far as can be told without the second that it takes to import W&B."""
    by_variable = os.environ.get("WANDB_MODE") == "disabled" or os.environ.get("WANDB_DISABLED", "").lower() == "true"
    return requested == "disabled" or (requested == "auto" and by_variable)


def find_destination(config: Tracking, folder: Path) -> Destination:
    """Online only with credentials, so that W&B never prompts."""
    own = _own_settings()
    mode = own.mode if config.mode == "auto" else config.mode
    if mode == "disabled" or is_switched_off(config.mode):
        mode = "disabled"
    else:
        mode = "online" if mode in ("online", "run", "shared") and _logged_in(own) else "offline"
    # An agent's runs must go to its sweep's project.
    project = (own.project if own.sweep_id or config.project == Tracking.project else None) or config.project
    entity = (own.entity or config.entity) if own.sweep_id else (config.entity or own.entity)
    root = Path(os.environ.get("WANDB_DIR") or folder).expanduser().absolute()
    return Destination(mode, own.base_url, entity, project, str(root))


def _own_settings() -> Any:
    """From `wandb login`, `wandb init`, `wandb offline` and the variables, in W&B's order, with no service started."""
    import wandb

    shared = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
    settings = wandb.Settings(settings_system=str(shared / "settings"), silent=True)
    settings.update_from_system_settings()
    settings.update_from_env_vars(dict(os.environ))
    return settings


def _logged_in(settings: Any) -> bool:
    if settings.api_key or settings.identity_token_file:
        return True
    try:
        return (
            urlparse(settings.base_url).netloc in netrc.netrc(os.environ.get("NETRC") or Path.home() / ".netrc").hosts
        )
    except (OSError, RuntimeError, netrc.NetrcParseError):
        return False
