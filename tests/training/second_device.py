"""Trains on an imitated device, and prints what CUDA would refuse: second_device.py RUNS_AS_JSON.

The device's tensors wrap the CPU's. It cannot be unregistered, so this needs a process of its own.
Each run has two ranks, of which the other is taken to hold just what this one does.
"""

import json
import sys
import traceback
from pathlib import Path
from types import SimpleNamespace

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import barely_trained

from epi_lightning import _distributed, fit
from epi_lightning.training import _trainer

_setup_privateuseone_for_python_backend("far")
FAR, CPU, aten = torch.device("far", 0), torch.device("cpu"), torch.ops.aten
# Operations that take a single number from the CPU, and those whose indices may be there.
MIXING = {"add", "sub", "rsub", "mul", "div", "pow", "where", "maximum", "minimum", "fill"}
MIXING |= {"masked_fill", "lt", "le", "gt", "ge", "eq", "ne"}
INDEXING = {"index", "index_put", "_index_put_impl"}
# What torch.use_deterministic_algorithms refuses on CUDA, beside a cumsum of floats.
ERRATIC = {aten.median.dim, aten.nanmedian.dim, aten.histc.default, aten.put_.default}
FACTORIES = "empty.memory_format empty_strided arange arange.start arange.start_step eye eye.m"
FACTORIES += " linspace rand.generator randn.generator randperm randperm.generator"
report = {}


def fault(what):
    frames = [it for it in traceback.extract_stack() if "epi_lightning" in it.filename][-1:]
    place = "".join(f" at {Path(it.filename).name}:{it.lineno}" for it in frames)
    report["faults"] = sorted({*report["faults"], what + place})


def near(thing):
    if isinstance(thing, Far):
        return thing.inner
    return CPU if isinstance(thing, torch.device) else thing


def inspect(function, arguments, options):
    name = function.overloadpacket.__name__
    plain, first, given = name.rstrip("_"), arguments[0], tree_leaves((arguments, options))
    if function in ERRATIC or (plain == "cumsum" and first.is_floating_point()):
        fault(f"{name} is not deterministic")
    if plain in INDEXING:
        given = [first, *(it for it in arguments[2:3] if it.ndim)]
    for it in given if plain != "copy" else ():
        if isinstance(it, torch.Generator):
            fault(f"{name} is given a generator of the CPU")
        elif torch.is_tensor(it) and not isinstance(it, Far):
            is_written = name != plain and it is first
            if it.ndim or is_written or plain not in MIXING:
                fault(f"{name} is given a tensor of the CPU")


class Far(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = inner.shape, inner.stride(), inner.storage_offset()
        self = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=inner.dtype, device=FAR)
        self.inner = inner
        return self

    def __format__(self, form):
        return format(self.inner, form)

    def numpy(self, *, force=False):
        if not force:
            fault("numpy is called on the device")
        return self.inner.numpy(force=True).copy()

    def tolist(self):
        return self.inner.tolist()

    def __reduce_ex__(self, protocol):
        return self.inner.detach().clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = Far(self.inner.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | vars(twin))
        return twin

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        options, name = options or {}, function.overloadpacket.__name__
        inspect(function, arguments, options)
        report["operations"] += 1
        result = function(*tree_map(near, arguments), **tree_map(near, options))
        if torch.Tag.inplace_view in function.tags:
            return return_and_correct_aliasing(function, arguments, options, Far(result))
        if "out" in options:
            return options["out"]
        if name.endswith("_") and not name.endswith("__") and result is not None:
            return arguments[0]
        if options.get("device") == CPU:
            return result.clone()
        return tree_map_only(torch.Tensor, Far, result)


def factory(function):
    def make(*arguments, **options):
        if options.get("generator"):
            fault(f"{function} is given a generator of the CPU")
        return Far(function(*arguments, **options | {"device": CPU, "pin_memory": False}))

    return make


def copy(source, target, non_blocking=False):
    near(target).copy_(near(source))
    return target


def all_reduce(values, operation):
    report["reductions"] += 1
    # `gather` goes by the backend, which is not NCCL here.
    if not (
        isinstance(values, Far) or any(it.name == "gather" for it in traceback.extract_stack())
    ):
        fault("all_reduce is given a tensor of the CPU")
    if operation == torch.distributed.ReduceOp.SUM:
        values.mul_(2)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def install():
    torch.far.synchronize = lambda *_: None
    torch.__future__.set_swap_module_params_on_conversion(True)  # as CUDA keeps each Parameter
    torch.autograd.set_multithreading_enabled(False)
    library = torch.library.Library("aten", "IMPL")
    library.impl("_copy_from", copy, "PrivateUse1")
    for name in FACTORIES.split():
        packet, _, overload = name.partition(".")
        function = getattr(getattr(aten, packet), overload or "default")
        library.impl(name, factory(function), "PrivateUse1")
    _trainer.trainer_placement = lambda *_: {"strategy": SingleDeviceStrategy(FAR, Accelerator())}
    answers = {"is_available": True, "is_initialized": True, "get_world_size": 2, "get_rank": 0}
    answers |= {"get_backend": "gloo", "destroy_process_group": None}
    _distributed.dist = SimpleNamespace(
        **{name: lambda answer=answer: answer for name, answer in answers.items()},
        ReduceOp=torch.distributed.ReduceOp,
        all_reduce=all_reduce,
        all_gather=lambda places, own: [it.copy_(own) for it in places],
    )
    return library


def train(config, *overrides):
    """One iteration, and another after a resume."""
    steps = ["task.clock.steps=5"] * ("task.clock.duration" not in " ".join(overrides))
    stopped = barely_trained(config, "trainer.logger=false", *steps, *overrides)
    fit(ckpt_path=stopped["checkpoint"])


def mistakes():
    far = torch.ones(2, 2).to(FAR)
    return far + torch.ones(2), far.median(0), far.cumsum(0), _distributed.joined(torch.ones(2))


if __name__ == "__main__":
    library, reports = install(), {}
    for name, words in json.loads(sys.argv[1]).items():
        report = reports[name] = {"faults": [], "operations": 0, "reductions": 0}
        try:
            train(*words) if words else mistakes()
        except Exception:
            report["faults"].append(traceback.format_exc(-4))
    Path("reports.json").write_text(json.dumps(reports))
