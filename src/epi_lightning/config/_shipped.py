"""The configs and studies that come with the package."""

from pathlib import Path

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config._conf_folder import CONF
from epi_lightning.config.reading._convert import canonical


def shipped(*folders: str) -> dict[str, Path]:
    paths = [path for folder in folders for path in sorted((CONF / folder).glob("*.yaml"))]
    return {path.relative_to(CONF).with_suffix("").as_posix(): path for path in paths}


def shipped_configs() -> dict[str, Path]:
    return shipped(".", "examples", "paper", "plants", "speed_limit", "stock")


def shipped_studies() -> dict[str, Path]:
    return {path.stem: path for path in shipped("studies").values()}


def find_file(name: str | Path, by_name: dict[str, Path], what: str) -> Path:
    """The user's file if there is one, or else the shipped one of that name."""
    path = Path(name).expanduser()
    if path.exists() and not path.is_dir():
        return path
    short = canonical(path.as_posix()).removeprefix("conf/").removeprefix("studies/")
    short = short.removesuffix(".yaml")
    if short in by_name:
        return by_name[short]
    raise ConfigError(
        f"there is no file '{name}', and no shipped {what} of that name. {suggest(short, by_name)}"
    )
