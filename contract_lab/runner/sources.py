"""Hydra's file source, made to read users' files as they are saved."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from contract_lab.runner import hydra_internals
from contract_lab.runner.stops import RefusalError
from contract_lab.runner.yaml_files import read_yaml

_PACKAGE = Path(__file__).resolve().parents[1]
BUILT_IN = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # a wheel, or a checkout


_loaded: set[tuple[str, str]] = set()  # (folder, name); Hydra reads through copies of its sources


@functools.lru_cache(maxsize=512)
def _read(path: Path, modified: int) -> tuple[Any, str | None]:
    return read_yaml(path)


class FileConfigSource(hydra_internals.FileConfigSource):
    """Hydra accepts a second class for a scheme only under the first one's name."""

    def files_for(self, config_path: str) -> list[Path]:
        stem = config_path.removesuffix(".yaml").removesuffix(".yml")
        return [path for suffix in (".yaml", ".yml") if (path := Path(self.path, stem + suffix)).is_file()]

    def is_config(self, config_path: str) -> bool:
        return bool(self.files_for(config_path))

    def load_config(self, config_path: str) -> ConfigResult:
        path, *others = self.files_for(config_path)
        if others:
            raise RefusalError(f"{others[0]} is hidden by {path}; remove or rename one.")
        _loaded.add((self.path, config_path))
        try:
            content, package = _read(path, path.stat().st_mtime_ns)
            config = OmegaConf.create(content)
        except (OSError, OmegaConfBaseException) as error:
            raise RefusalError(f"{path}: {str(error).splitlines()[0]}") from None
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, {"package": package})


def forget_loaded_files() -> None:
    _loaded.clear()


def refuse_hidden_files(sources: list[Any]) -> None:
    """Hydra takes the first file of a name, and says nothing of a user's own further down the path."""
    folders = [source for source in sources if isinstance(source, FileConfigSource)]
    for position, source in enumerate(folders):
        for name in sorted(name for folder, name in _loaded if folder == source.path):
            for later in folders[position + 1 :]:
                for hidden in later.files_for(name):
                    if not hidden.samefile(source.files_for(name)[0]):
                        first = "the built-in file" if Path(source.path) == BUILT_IN else source.files_for(name)[0]
                        raise RefusalError(f"{hidden} is hidden by {first} of the same name; rename it.")


def group_options(sources: list[Any]) -> dict[str, list[str]]:
    """Each config group's options; a sweep's folder is part of its name. Hydra's own listing takes a second."""
    groups: dict[str, set[str]] = {}
    for folder in (Path(source.path) for source in sources if isinstance(source, FileConfigSource)):
        for path in (*folder.glob("*/*.y*ml"), *folder.glob("*/*/*.y*ml")):
            name = path.relative_to(folder).with_suffix("").as_posix()
            group, _, option = name.partition("/") if name.startswith("sweep/") else name.rpartition("/")
            groups.setdefault(group, set()).add(option)
    return {group: sorted(options) for group, options in sorted(groups.items())}
