"""From detections to the tables of a count: coughs, bouts, hours and recordings."""

from dataclasses import astuple, dataclass, fields
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from coughnet.detection.detections import Detection, Findings
from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.formats.recordings import Recording
from coughnet.metrics.events import bout_numbers

_HOUR_S = 3600


@dataclass(frozen=True)
class Counted:
    """One recording's rows for each table."""

    events: pd.DataFrame
    bouts: pd.DataFrame
    hourly: pd.DataFrame
    totals: dict[str, Any]


def _clock(recording: Recording, seconds: Any) -> list[str]:
    began = recording.recorded_at
    if began is None:
        return [""] * len(seconds)
    return [(began + timedelta(seconds=at)).isoformat(" ", "seconds") for at in seconds]


def _named(table: pd.DataFrame, recording: Recording) -> pd.DataFrame:
    table.insert(0, "path", recording.name)
    return table.assign(patient=recording.patient, clock=_clock(recording, table["start"]))


def _detections(recording: Recording, detections: list[Detection]) -> pd.DataFrame:
    columns = [each.name for each in fields(Detection)]
    return _named(pd.DataFrame(map(astuple, detections), columns=columns, dtype=float), recording)


def margins(recording: Recording, found: Findings, threshold: float) -> pd.DataFrame:
    """Coughs and near misses, with how far each scored from the threshold."""
    table = _detections(recording, found.coughs + found.near_misses)
    counted = table.index < len(found.coughs)
    return table.assign(counted=counted, margin=(table["score"] - threshold).abs())


def tabulate(recording: Recording, found: Findings) -> Counted:
    events = _detections(recording, found.coughs)
    spans = events[["start", "end"]].to_numpy()
    events["bout"] = bout_numbers(spans) + 1
    bouts = events.groupby("bout", as_index=False).agg(
        start=("start", "min"),
        end=("end", "max"),
        coughs=("start", "size"),
        peak_db=("peak_db", "max"),
        energy=("energy", "sum"),
    )
    bouts = _named(bouts.assign(fit=bouts["coughs"] > 1), recording)
    # The usual "cough seconds": seconds in which at least one cough begins.
    cough_seconds = np.unique(np.floor(spans[:, 0]))
    edges = _hour_edges(recording, found.seconds)
    hourly = pd.DataFrame(
        {"hour": np.arange(len(edges) - 1), "start": edges[:-1], "end": edges[1:]}
    )
    begun = {
        "coughs": events["start"],
        "bouts": bouts["start"],
        "fits": bouts["start"][bouts["fit"]],
    }
    for name, times in (begun | {"cough_seconds": cough_seconds}).items():
        hourly[name] = np.histogram(times, edges)[0]
    hours, gated = found.seconds / _HOUR_S, found.gate_events
    totals = {"hours": hours, **hourly[[*begun, "cough_seconds"]].sum().to_dict()}
    totals |= {"coughs_per_hour": len(events) / hours, "gate_events": gated}
    totals["events_per_night"] = None if gated is None else round(gated / hours * NIGHT_HOURS)
    return Counted(events, bouts, _named(hourly, recording), totals)


def _hour_edges(recording: Recording, seconds: float) -> np.ndarray:
    """Full hours of the clock if the recording's beginning is known, else of the recording."""
    began, late = recording.recorded_at, 0.0
    if began is not None:
        late = began.minute * 60 + began.second + began.microsecond / 1e6
    return np.array([0, *np.arange(_HOUR_S - late, seconds, _HOUR_S), seconds])
