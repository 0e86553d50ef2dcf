"""A user's MJCF text or file as an `MjSpec`."""

import re
from pathlib import Path

import mujoco

from epi_lightning._errors import ConfigError
from epi_lightning.config.reading._text import read_text
from epi_lightning.systems.mujoco._simulator import quiet_mujoco
from epi_lightning.systems.user._files import folder_of

_MOST_BYTES = 10**8
_COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)
_INCLUDE = re.compile(r"""<include\s+file\s*=\s*(["'])(.*?)\1""")


def _text(path: Path) -> tuple[str, bool]:
    """A file's text, and whether the file holds just that in UTF-8, as MuJoCo needs."""
    text = read_text(path, _MOST_BYTES)
    return text, text.encode().split() == path.read_bytes().split()


def _recoded_includes(text: str, folders: list[Path], seen: set[Path]) -> dict[str, bytes]:
    """The included files, at any depth, that are not in UTF-8."""
    recoded = {}
    for _, name in _INCLUDE.findall(_COMMENT.sub("", text)):
        found = (folder / name for folder in folders if (folder / name).is_file())
        path = next(found, None)
        if path is None or path.resolve() in seen:
            continue  # MuJoCo reports either
        seen.add(path.resolve())
        included, readable = _text(path)
        if not readable:
            recoded[name] = included.encode()
        recoded |= _recoded_includes(included, [folders[0], path.parent], seen)
    return recoded


def load_robot(user: object, label: str) -> mujoco.MjSpec:
    """Raises MuJoCo's ValueError for a mistake in the model."""
    xml = getattr(user, "xml", None)
    if not isinstance(xml, (str, Path)):
        raise ConfigError(f"{label} must be MJCF text or a file's path")
    with quiet_mujoco():
        if (text := str(xml).lstrip("\ufeff").lstrip()).startswith("<"):
            return mujoco.MjSpec.from_string(text)
        path = (folder_of(user, "xml") / Path(xml).expanduser()).absolute()
        text, readable = _text(path)
        recoded = _recoded_includes(text, [path.parent], {path.resolve()})
        if not readable or path.suffix not in (".xml", ".urdf"):
            # MuJoCo picks its parser by the suffix. Includes and meshes are still found beside it.
            path = path.with_name(f"{path.name}.xml")
            recoded[str(path)] = text.encode()
        return mujoco.MjSpec.from_file(str(path), include=recoded or None)
