"""Score in true float32, and train repeatably, whatever a Trainer or the caller has set."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, and neither TF32 nor bf16 within a product of float32 numbers.

    CUDA convolves in TF32 unless it is told not to, and a CPU multiplies in bf16 after
    `torch.set_float32_matmul_precision("medium")`.
    """
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if not torch.compiler.is_compiling():
            stack.enter_context(_FLAGS.exact_on(device))
        yield


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """Within this block CUDA sums in a fixed order, wherever torch has a way to."""
    with ExitStack() as stack:
        if device.type == "cuda" and not torch.are_deterministic_algorithms_enabled():
            torch.use_deterministic_algorithms(True, warn_only=True)
            stack.callback(torch.use_deterministic_algorithms, False)
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", ".*deterministic")
            options: Any = torch.utils.deterministic
            name = "fill_uninitialized_memory"  # It would cost a launch for every new tensor.
            stack.callback(setattr, options, name, getattr(options, name))
            setattr(options, name, False)
        yield


class _PrecisionFlags:
    """torch's flags are global, so the last thread that leaves its block restores them."""

    def __init__(self) -> None:
        self._lock, self._inside, self._undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def exact_on(self, device: torch.device) -> Iterator[None]:
        with self._lock:
            self._make_exact(device)
            self._inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside:
                    self._undo.close()

    def _make_exact(self, device: torch.device) -> None:
        # torch has older and newer flags. The older ones raise once a caller has set a newer one.
        backends: Any = torch.backends
        with suppress(RuntimeError):
            if (before := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                self._undo.callback(torch.set_float32_matmul_precision, before)
        library, products = backends.mkldnn, backends.mkldnn
        if device.type == "cuda":
            library, products = backends.cudnn, backends.cuda
            with suppress(RuntimeError):
                self._change(library, "allow_tf32", [True], False)
        if hasattr(library, "conv"):
            for flags in (products.matmul, library.conv, library.rnn):
                self._change(flags, "fp32_precision", ["tf32", "bf16"], "ieee")

    def _change(self, flags: Any, name: str, lossy: list[object], exact: object) -> None:
        if (before := getattr(flags, name)) in lossy:
            setattr(flags, name, exact)
            self._undo.callback(setattr, flags, name, before)


_FLAGS = _PrecisionFlags()
