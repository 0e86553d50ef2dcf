"""Where this install keeps the shipped configs."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel carries conf/ inside the package. A checkout has it at the top.
CONF = _PACKAGE / "_conf" if (_PACKAGE / "_conf").is_dir() else _PACKAGE.parents[1] / "conf"
