"""Random streams that depend on their purpose alone, not on what was drawn before."""

from typing import Any

import numpy as np

from coughnet.common.hashing import digest


def generator(*purpose: Any) -> np.random.Generator:
    """The same stream for the same seed and names, on every machine and in every process."""
    return np.random.default_rng(int(digest(*purpose), 16))


def derived_seed(*purpose: Any) -> int:
    return int(digest(*purpose)[:7], 16)
