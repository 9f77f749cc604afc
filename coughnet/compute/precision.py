"""Score in true float32, whatever a Trainer or the caller has set."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, and no TF32, which CUDA uses for convolutions unless it is told not to."""
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if device.type == "cuda" and not torch.compiler.is_compiling():
            stack.enter_context(_WITHOUT_TF32)
        yield


class _WithoutTf32:
    """Turns TF32 off within a block. The flags are global, so the last thread out restores them."""

    def __init__(self) -> None:
        self._lock, self._inside, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._switch_off()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo.close()

    def _switch_off(self) -> None:
        # torch has older and newer flags. The older ones raise once a caller has set a newer one.
        cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
        with suppress(RuntimeError):
            if (before := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                self._undo.callback(torch.set_float32_matmul_precision, before)
        with suppress(RuntimeError):
            self._change(cudnn, "allow_tf32", True, False)
        if hasattr(cudnn, "conv"):
            for flags in (matmul, cudnn.conv, cudnn.rnn):
                self._change(flags, "fp32_precision", "tf32", "ieee")

    def _change(self, flags: Any, name: str, lossy: object, exact: object) -> None:
        if getattr(flags, name) == lossy:
            setattr(flags, name, exact)
            self._undo.callback(setattr, flags, name, lossy)


_WITHOUT_TF32 = _WithoutTf32()
