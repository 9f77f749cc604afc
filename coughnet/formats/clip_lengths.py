"""Check that a manifest's labels hold for as many seconds as a model listens to."""

import logging

import numpy as np

from coughnet.common.errors import InputError
from coughnet.common.text import number
from coughnet.formats.cohort import Cohort, by_file

CLIP_COLUMN = "clip_s"
"""Where `prepare --duration-s` notes the length that it labelled."""

_ONSET_WITHIN_S = 0.5

_log = logging.getLogger(__name__)


def check_clip_length(cohort: Cohort, duration_s: float) -> None:
    """Refuse clips that were cut for another length, and warn where snippets reach into coughs."""
    if CLIP_COLUMN in cohort.table:
        lengths = {number(text) or 1.0 for text in cohort.table[CLIP_COLUMN].unique()}
        if other := lengths - {duration_s}:
            raise InputError(
                f"{cohort.path} was prepared with clips of {min(other):g} s, but this model "
                f"listens to {duration_s:g} s. Run `coughnet prepare` with --duration-s "
                f"{duration_s:g}, or use a model for that length, such as svm with "
                f"--model.duration_s {min(other):g}."
            )
    elif duration_s > 1 and (count := _others_with_a_cough(cohort, duration_s)):
        _log.warning(
            "This model listens to %g s from each start, so %d of the other sounds in %s also "
            "hold a cough. Run `coughnet prepare --duration-s %g` to cut clips whose labels fit "
            "that length.",
            *(duration_s, count, cohort.path, duration_s),
        )


def _others_with_a_cough(cohort: Cohort, duration_s: float) -> int:
    starts, labels = (cohort.rows[name].to_numpy() for name in ("start", "label"))
    count = 0
    for _, at in by_file(cohort.rows):
        coughs, others = (starts[at][labels[at] == label] for label in (1, 0))
        reached = np.searchsorted(coughs, others + duration_s - _ONSET_WITHIN_S, "right")
        count += int((reached > np.searchsorted(coughs, others)).sum())
    return count
