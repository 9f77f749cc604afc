"""The coughs of the label tracks that a person has corrected."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coughnet.common.errors import InputError, listed
from coughnet.detection.ledger import FIELDS, Entry, Ledger
from coughnet.formats.recordings import Recording
from coughnet.formats.references import require_fit
from coughnet.formats.vocabulary import UNCLEAR_CURE, read_track
from coughnet.metrics.events import match_onsets

_SAME_COUGH_S = 0.1


def read_corrections(
    ledger: Ledger, recordings: Sequence[Recording], entries: Mapping[int, Entry]
) -> dict[int, np.ndarray]:
    """Rows of `FIELDS` by the recording's place. A cough that was added has no score or levels."""
    corrections, problems = {}, []
    for place, entry in entries.items():
        if not ledger.is_corrected(entry):
            continue
        recording, path = recordings[place], ledger.track_path(entry.stem)
        try:
            track = read_track(path, recording.file)
            require_fit(track, entry.seconds, replace(recording, labels=path))
        except InputError as error:
            problems.append(str(error).replace(UNCLEAR_CURE, "Rename it to 'cough' or 'other'."))
            continue
        spans = [(each.start, each.end) for each in track.coughs if each.start < entry.seconds]
        coughs = np.full((len(spans), len(FIELDS)), np.nan)
        coughs[:, :2] = np.reshape(spans, (-1, 2))
        kept, found = match_onsets(coughs, entry.coughs, _SAME_COUGH_S).T
        coughs[kept, 2:] = entry.coughs[found, 2:]
        corrections[place] = coughs
    if problems:
        raise InputError(listed("Some corrected tracks cannot be used:", problems))
    return corrections
