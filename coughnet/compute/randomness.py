"""Seed torch for one device. `torch.manual_seed` would reseed all of the caller's GPUs too."""

import torch
from torch import Tensor

CPU = torch.device("cpu")

RandomStates = dict[torch.device, Tensor]


def seed_device(seed: int, device: torch.device = CPU) -> None:
    """Seed the CPU's generator, and that of this device."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)


def random_states(device: torch.device = CPU) -> RandomStates:
    """The states of the generators that `seed_device` changes."""
    states = {CPU: torch.get_rng_state()}
    if device.type in ("cuda", "mps"):
        states[device] = getattr(torch, device.type).get_rng_state(device)
    return states


def restore(states: RandomStates) -> None:
    for device, state in states.items():
        if device == CPU:
            torch.set_rng_state(state)
        else:
            getattr(torch, device.type).set_rng_state(state, device)
