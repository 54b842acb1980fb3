"""Everything that reaches past Hydra's public interface. Read this file first when Hydra is upgraded.

`@hydra.main` would exit with 1 and a traceback on a bad config, and drops what the jobs return.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from omegaconf import DictConfig

__all__ = ["FileConfigSource", "Hydra", "get_args_parser"]

Launch = Callable[..., Sequence[JobReturn]]


def create_hydra(config_path: str, config_dir: str | None, file_source: type[FileConfigSource]) -> Hydra:
    version.setbase("1.3")
    GlobalHydra.instance().clear()
    Plugins.instance()  # registers Hydra's own file source, which is then replaced
    SourcesRegistry.instance().types["file"] = file_source
    search_path = create_config_search_path(config_path if "://" in config_path else str(Path(config_path).absolute()))
    if config_dir is not None:
        search_path.prepend("command-line", f"file://{Path(config_dir).absolute()}", SearchPathQuery(provider="schema"))
    return Hydra.create_main_hydra2("contract-lab", search_path)


def has_basic_sweeper(config: DictConfig) -> bool:
    return config.hydra.sweeper._target_ == f"{BasicSweeper.__module__}.{BasicSweeper.__name__}"


def basic_jobs(overrides: list[Override]) -> list[list[str]]:
    """The overrides of each job that the basic sweeper will launch."""
    return BasicSweeper.split_arguments(overrides, None)[0]


@contextlib.contextmanager
def launches_through(around: Callable[[Launch], Launch]) -> Iterator[None]:
    """Wrap the `launch` of whichever launcher a sweeper makes: the one place that sees every job of every sweeper."""
    plugins: Any = Plugins.instance()
    instantiate = plugins.instantiate_launcher
    plugins.instantiate_launcher = lambda **options: _Launcher(around(instantiate(**options).launch))
    try:
        yield
    finally:
        del plugins.instantiate_launcher


class _Launcher:
    """Stands before the real launcher, which is left as it is because it pickles itself for its workers."""

    def __init__(self, launch: Launch) -> None:
        self.launch = launch
