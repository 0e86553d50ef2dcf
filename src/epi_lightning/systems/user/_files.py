"""Where the files that a user's class names are looked for."""

import inspect
from pathlib import Path


def folder_of(user: object, member: str) -> Path:
    """Of the class that sets `member`. One from a notebook or prompt has the working directory."""
    owner = next((kind for kind in type(user).__mro__ if member in vars(kind)), type(user))
    try:
        file = Path(inspect.getfile(owner))
    except (TypeError, OSError):
        return Path.cwd()
    return file.parent if file.is_file() else Path.cwd()
