"""Runs exports. C is compiled with every warning as an error."""

import ctypes
import json
import re
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import epi_lightning

# A tiny run is seldom safe.
export = partial(epi_lightning.export, allow_unsafe=True)
needs_a_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

WARNINGS = ["all", "extra", "shadow", "conversion", "double-promotion", "vla", "error"]
STRICT = ["-pedantic", "-O1", *(f"-W{name}" for name in WARNINGS)]


class Library:
    """Its functions and macros, by their names without the prefix. Arrays are passed in place."""

    def __init__(self, source):
        self.path = Path(source).with_suffix(".so").resolve()
        shared = ["-shared", "-fPIC", source, "-o", self.path, "-lm"]
        subprocess.run(["cc", "-std=c99", *STRICT, *shared], check=True)
        if shutil.which("c++"):
            subprocess.run(["c++", "-x", "c++", *STRICT, "-fsyntax-only", source], check=True)
        self.header = Path(source).with_suffix(".h").read_text(encoding="utf-8")
        self._prefix = re.search(r"int (\w+)_(control|step|guard)\(", self.header)[1]
        self._functions = ctypes.CDLL(self.path)

    def __call__(self, name, *arguments):
        given = [it.ctypes if np.ndim(it) else ctypes.c_float(it) for it in arguments]
        return self._functions[f"{self._prefix}_{name}"](*given)

    def array(self, macro):
        """Of that size, and full of what a reset or a call must overwrite."""
        size = re.search(rf"#define {self._prefix.upper()}_{macro} (\d+)", self.header)[1]
        return np.full(int(size), 7, dtype=np.float32)

    def rows(self, name, width, *columns):
        """A stateless function on each row: its output of that width, and what it returns."""
        outputs, returned = [], []
        for row in zip(*map(floats, columns), strict=True):
            outputs.append(np.zeros(width, dtype=np.float32))
            returned.append(self(name, *row, outputs[-1]))
        return np.array(outputs), np.array(returned)


def floats(values):
    return np.array(np.asarray(values), dtype=np.float32, order="C")


def graph(path):
    """A function of arrays, and the metadata."""
    stored = {"epi_lightning.json": ""}
    if path.suffix == ".onnx":
        session = onnxruntime.InferenceSession(path)
        stored = session.get_modelmeta().custom_metadata_map
    else:
        module = torch.export.load(path, extra_files=stored).module()
    described = json.loads(stored["epi_lightning.json"])

    def call(*inputs):
        inputs = list(map(floats, inputs))
        if path.suffix == ".pt2":
            found = module(*map(torch.from_numpy, inputs))
            return [it.numpy() for it in ([found] if torch.is_tensor(found) else found)]
        named = dict(zip(described["inputs"], inputs, strict=True))
        return session.run(described["outputs"], named)

    return call, described


def lively(checkpoint, copy="lively.ckpt", size=0.25):
    """A copy whose actions span their range, as a tiny run's do not."""
    contents = torch.load(checkpoint)
    for name, weights in contents["state_dict"].items():
        if re.match(r"policy\.(network|danger)", name):
            weights.normal_(std=size if "weight" in name else 0.1)
    torch.save(contents, copy)
    return copy
