"""A fake GPU: it computes on the CPU, but keeps the rules that a real one would.

Memory that is "on the device" is marked. Every call into torch is checked against those marks, so
whole commands run through it, Lightning included, and give real results.
"""

import copy
import traceback
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import joblib
import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from coughnet.compute import threads

MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "_parse_to"}
WAITING = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "nonzero"}
UNORDERED = {"index_add_", "backward"}
LAYOUT_FAULTS = {"batch_norm", "max_pool2d", "avg_pool2d"}


def is_scoring():
    callers = {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}
    return not callers & {"training_step", "validation_step"}


class FakeGpu(TorchFunctionMode):
    """Attributes:
    waits: How often the CPU had to wait for the device, as for a blocking copy.
    ran: The names of the functions that ran on the device.
    inexact: Those that ran there in TF32 outside a training or validation step.
    unordered: Those that summed there in any order.
    seeds: What the device's generator was seeded with.
    capabilities: The architecture of each CUDA card. All share one fake memory.
    """

    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)
        self.memory, self.pinned = weakref.WeakSet(), weakref.WeakSet()
        self.waits, self.ran, self.inexact, self.seeds = 0, set(), set(), []
        self.free_bytes, self.random_state = 1 << 34, 0
        self.capabilities, self.unordered = [(8, 0)], set()

    def bytes_held(self):
        return sum(storage.nbytes() for storage in self.memory)

    def holds(self, value):
        return isinstance(value, Tensor) and value.untyped_storage() in self.memory

    def place(self, values):
        for value in tree_leaves(values):
            if isinstance(value, Tensor):
                if self.device.type == "mps" and value.dtype == torch.float64:
                    raise TypeError("MPS has no float64")
                self.memory.add(value.untyped_storage())
        return values

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self.attribute(function, args[0])
        if name in ("to", "cpu", "cuda"):
            return self.move(name, *args, **kwargs)
        if name == "pin_memory":
            pinned = args[0].clone()
            self.pinned.add(pinned.untyped_storage())
            return pinned
        if name in MAY_MIX:
            return function(*args, **kwargs)
        if kwargs.get("device") is not None:
            wanted = torch.device(kwargs.pop("device")).type
            made = function(*args, **kwargs, device="meta" if wanted == "meta" else "cpu")
            return self.place(made) if wanted == self.device.type else made
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        if not any(map(self.holds, tensors)):
            return function(*args, **kwargs)
        self.check(name, args, tensors)
        return self.place(function(*args, **kwargs))

    def check(self, name, args, tensors):
        self.ran.add(name)
        self.waits += name in WAITING
        if name in ("numpy", "__array__"):
            raise TypeError("a tensor on the GPU cannot become a numpy array")
        strays = [each for each in tensors if each.ndim and not self.holds(each)]
        if name in ("__getitem__", "__setitem__") and self.holds(args[0]):
            self.waits += bool(strays)  # torch copies them over, and waits.
        elif strays:
            raise RuntimeError(f"{name} got tensors on two devices")
        cuda = self.device.type == "cuda"
        if cuda and name in ("gru", "lstm") and torch.is_autocast_enabled("cuda"):
            assert torch.get_autocast_dtype("cuda") == torch.float16, "fp16 with no loss scaler"
        if cuda and name in ("conv2d", "gru") and torch.backends.cudnn.allow_tf32 and is_scoring():
            self.inexact.add(name)
        if cuda and name in UNORDERED and not torch.are_deterministic_algorithms_enabled():
            self.unordered.add(name)
        if not cuda and name in LAYOUT_FAULTS:
            assert args[0].is_contiguous(), f"{name} is faulty on MPS with channels last"

    def attribute(self, getter, tensor):
        name, value = getter.__self__.__name__, getter(tensor)
        if not self.holds(tensor):
            return value
        faked = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
        return self.place(value) if name == "grad" else faked.get(name, value)

    def move(self, name, tensor, *args, copy=False, **kwargs):
        if name != "to":
            args = (name,)
        if args and isinstance(args[0], Tensor):
            args = (self.device if self.holds(args[0]) else "cpu", args[0].dtype)
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        there = self.holds(tensor) if device is None else device.type == self.device.type
        moves = there != self.holds(tensor)
        self.waits += moves and not (non_blocking and tensor.untyped_storage() in self.pinned)
        layout = layout or torch.preserve_format
        moved = tensor.to(dtype or tensor.dtype, copy=copy or moves, memory_format=layout)
        return self.place(moved) if there else moved

    def seed(self, seed):
        self.seeds.append(seed)
        self.random_state = seed

    def stand_ins(self):
        """For the functions of `torch.cuda` or `torch.mps`."""

        def set_state(state, device=None):
            self.random_state = int(state)

        def nothing(*_, **__):
            return None

        shared = {
            "manual_seed": self.seed,
            "get_rng_state": lambda device=None: torch.tensor(self.random_state),
            "set_rng_state": set_state,
            "synchronize": nothing,
        }
        if self.device.type == "mps":
            memory = {"recommended_max_memory": lambda: self.free_bytes}
            return shared | memory | {"driver_allocated_memory": lambda: 0}
        return shared | {
            "is_available": lambda: True,
            "device_count": lambda: len(self.capabilities),
            "current_device": lambda: 0,
            "set_device": nothing,
            "device": lambda device: nullcontext(),
            "get_device_name": lambda device=None: "Fake GPU",
            "get_device_capability": lambda device=0: self.capabilities[
                device if isinstance(device, int) else 0
            ],
            "get_arch_list": lambda: ["sm_75", "sm_80", "sm_90"],
            "is_bf16_supported": lambda including_emulation=True: (
                including_emulation or self.capabilities[0] >= (8, 0)
            ),
            "is_current_stream_capturing": lambda: False,
            "mem_get_info": lambda device=None: (self.free_bytes, self.free_bytes),
            "manual_seed_all": self.seed,
            "get_rng_state_all": lambda: [],
            "set_rng_state_all": nothing,
        }


@pytest.fixture
def fake_gpu(monkeypatch):
    """Call it with `cuda` or `mps`, and run the code under test within what it returns."""

    def install(kind):
        gpu = FakeGpu(kind)
        for name, stand_in in gpu.stand_ins().items():
            monkeypatch.setattr(getattr(torch, kind), name, stand_in)
        # A CUDA build would otherwise reach for the driver and cuDNN, which a CPU build lacks.
        monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: None)
        monkeypatch.setattr(torch.backends.cudnn, "is_acceptable", lambda _: False)
        if kind == "mps":
            accelerator = "pytorch_lightning.accelerators.MPSAccelerator"
            monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
            monkeypatch.setattr(f"{accelerator}.is_available", lambda *_: True)
            monkeypatch.setattr(
                "lightning_fabric.accelerators.MPSAccelerator.is_available", lambda *_: True
            )

        class Pool(ThreadPoolExecutor):
            """A mode belongs to one thread, so each job enters it anew."""

            def submit(self, work, *arguments):
                def within():
                    with copy.copy(gpu):
                        return work(*arguments)

                return super().submit(within)

        monkeypatch.setattr(threads, "ThreadPoolExecutor", Pool)
        monkeypatch.setattr(joblib, "cpu_count", lambda **_: 2)
        return gpu

    return install
