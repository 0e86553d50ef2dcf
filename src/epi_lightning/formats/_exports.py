"""What exports and checkpoints of any release say of a policy's interface."""

import re
import zipfile
from pathlib import Path

C_MARK = "/* Written by epi-lightning."
METADATA = "epi_lightning.json"

# The first release wrote no metadata. Its graphs are known by their buffers and their arguments.
_FIRST_BUFFERS = ("normaliser.mean", "normaliser.std", "used")


def true_names(names: tuple[str, ...]) -> tuple[str, ...]:
    """Of observations. Release 0.1 stored five digits, which lose whole units with an exponent."""
    return tuple("" if re.search(r"\de\+(0\d|1[0-4])\b", it) else it for it in names)


def is_export(path: Path) -> bool:
    """Whether `export` wrote this file. It is read as data, and never loaded as a program."""
    reader = {".pt2": _is_pt2_export, ".onnx": _is_onnx_export}.get(path.suffix.lower(), _is_c)
    try:
        return reader(path)
    except Exception:  # the system, zipfile and protobuf each have errors of their own
        return False


def _is_c(path: Path) -> bool:
    return path.read_bytes().startswith(C_MARK.encode())


def _is_pt2_export(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        files = {name.partition("/")[2]: name for name in archive.namelist()}
        if f"extra/{METADATA}" in files:
            return True
        program = archive.read(files["models/model.json"]).decode()
    return _is_first_graph(re.findall(r'"buffer_name": *"([^"]*)"', program))


def _is_onnx_export(path: Path) -> bool:
    import onnx

    model = onnx.load(path, format="protobuf", load_external_data=False)
    if any(it.key == METADATA for it in model.metadata_props):
        return True
    arguments = [it.name for it in (*model.graph.input, *model.graph.output)]
    buffers = [it.name for it in model.graph.initializer]
    return arguments == ["observation", "dt", "action"] and _is_first_graph(buffers)


def _is_first_graph(buffers: list[str]) -> bool:
    return {it.removeprefix("actor.") for it in buffers} >= set(_FIRST_BUFFERS)
