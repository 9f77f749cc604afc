"""Training speed of each route through the CNN, on one thread in float32."""

import time

import torch

from coughnet.models.networks import kernel
from coughnet.models.registry import build_model


def snippets_per_second(fast: bool) -> float:
    model, mels = build_model({"name": "cnn", "fast": fast}), torch.randn(64, 98, 20)
    times = []
    for _ in range(15):
        began = time.perf_counter()
        model(mels).sum().backward()
        times.append(time.perf_counter() - began)
    return len(mels) / sorted(times)[len(times) // 2]


def main() -> None:
    torch.set_num_threads(1)
    print(f"plain network       {snippets_per_second(False):6.0f} snippets/s")
    widest = kernel.lanes()
    for lanes in (0, 4, 8, 16):
        if lanes <= widest:
            kernel.lanes = lambda lanes=lanes: lanes
            route = f"kernel, {lanes} lanes" if lanes else "without the kernel"
            print(f"{route:20}{snippets_per_second(True):6.0f} snippets/s")


if __name__ == "__main__":
    main()
