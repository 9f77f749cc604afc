"""Make a cap on a patient's snippets hold for a frame detector's whole recordings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from coughnet.data.crops.timeline import Excerpt

_LEAD_S = 0.1


def capped(excerpt: Excerpt, kept: pd.DataFrame, cut: set[int], duration_s: float) -> Excerpt:
    """The recording, where only its `kept` snippets teach the classes that the cap has cut.

    Args:
        kept: The `label`, `start` and `onset` of each.
    """
    coughs, unknown = excerpt.coughs, [excerpt.unknown]
    if 1 in cut and len(coughs):
        stays = np.zeros(len(coughs), bool)
        onsets = kept["onset"][kept["label"] == 1]
        stays[[np.abs(coughs[:, 0] - onset).argmin() for onset in onsets]] = True
        unknown.append(coughs[~stays] - [_LEAD_S, 0])
        coughs = coughs[stays]
    if 0 in cut:
        starts = np.sort(kept["start"].to_numpy())
        gaps = np.column_stack([[0, *starts + duration_s], [*starts, excerpt.seconds]])
        unknown.append(gaps[gaps[:, 1] > gaps[:, 0]])
    return replace(excerpt, coughs=coughs, unknown=np.concatenate(unknown))
