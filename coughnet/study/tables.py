"""From detections to the tables of a count: coughs, bouts, hours, recordings and homes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.files import remove, write_csv
from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.formats.paths import AUDIO_ID, ID_PREFIX
from coughnet.formats.start_times.zones import Zones
from coughnet.metrics.operating import FALSE_COUGHS_PER_NIGHT, required_specificity, share_served
from coughnet.models.speakers import PARTNER
from coughnet.study.activations import ACTIVATIONS_FILE, peak_table, summary_minutes
from coughnet.study.corrections import misplaced_corrections
from coughnet.study.files import CountedFile, same_audio
from coughnet.study.findings import FIELDS, NEAREST, SCORE, START, whose
from coughnet.study.nights import FULL, MISSING, PARTIAL, SILENT, night_tables
from coughnet.study.snippets import keep_snippets
from coughnet.study.timeline import (
    BOUT_FIELDS,
    COUNTS,
    HOUR_S,
    WHOSE_COUNTS,
    FileCounts,
    Timeline,
    count_bouts,
    schedule,
)

UNCORRECTED, REQUIREMENTS = "uncorrected.csv", "requirements.csv"
SPECIFICITIES = (0.95, 0.99, 0.999)


def _table(
    counted: Sequence[FileCounts], parts: Sequence[np.ndarray], columns: Iterable[str]
) -> pd.DataFrame:
    """Each recording's rows, which begin with their start, under its name, patient and clock."""
    table = pd.DataFrame(np.concatenate(parts), columns=list(columns))
    owners = [one.member.recording for one, rows in zip(counted, parts, strict=True) for _ in rows]
    clocks = (one.clocks(rows[:, START]) for one, rows in zip(counted, parts, strict=True))
    table.insert(0, "path", [owner.name for owner in owners])
    return table.assign(
        patient=[owner.patient for owner in owners], clock=[c for each in clocks for c in each]
    )


def sounds_table(counted: Sequence[FileCounts], sounds: Sequence[np.ndarray]) -> pd.DataFrame:
    """A table of each recording's rows of `FIELDS`."""
    table = _table(counted, sounds, FIELDS).drop(columns="whose")
    return table.assign(whose=whose(np.concatenate(sounds)))


def events_table(counted: Sequence[FileCounts]) -> pd.DataFrame:
    """Every cough. A partner's is in no bout."""
    table = sounds_table(counted, [one.member.all_coughs for one in counted])
    numbers = np.concatenate([one.numbers for one in counted])
    bouts = pd.Series(numbers, table.index[table["whose"] != PARTNER], "Int64")
    table.insert(table.columns.get_loc("whose"), "bout", bouts)
    return table


def bouts_table(counted: Sequence[FileCounts]) -> pd.DataFrame:
    table = _table(counted, [one.bouts for one in counted], BOUT_FIELDS).astype({"coughs": int})
    table.insert(1, "bout", np.concatenate([np.arange(len(one.bouts)) + 1 for one in counted]))
    table.insert(table.columns.get_loc("patient"), "fit", table["coughs"] > 1)
    return table


def hourly_table(counted: Sequence[FileCounts]) -> pd.DataFrame:
    parts = []
    for one in counted:
        edges, tally = one.hour_edges, one.by_hour
        parts.append(np.column_stack([edges[:-1], edges[1:], *(tally[name] for name in COUNTS)]))
    table = _table(counted, parts, ["start", "end", *COUNTS]).astype(dict.fromkeys(COUNTS, int))
    table.insert(1, "hour", np.concatenate([np.arange(len(part)) for part in parts]))
    return table


def requirements_table(recordings: pd.DataFrame) -> pd.DataFrame:
    """A row per patient, from the `patient`, `hours` and `gate_events` of each recording."""
    gated = recordings.dropna(subset="gate_events").astype({"gate_events": int})
    homes = gated.groupby("patient", sort=False, as_index=False)[["hours", "gate_events"]].sum()
    homes = homes[homes["hours"] > 0]
    nightly = homes["gate_events"] / homes["hours"] * NIGHT_HOURS
    required = [required_specificity(events, FALSE_COUGHS_PER_NIGHT) for events in nightly]
    return homes.assign(events_per_night=nightly, required_specificity=required)


def write_tables(
    folder: Path, members: Sequence[CountedFile], zones: Zones, snippets: int | None = None
) -> dict[str, Any]:
    """Write every table, and so many snippets of each night. Returns the summary's figures."""
    times = schedule(members, zones)
    counted = count_bouts(members, times.placed)
    totals = pd.DataFrame(map(_recording_row, counted)).astype({"events_per_night": "Int64"})
    nights, by_hour = night_tables(counted)
    bouts, corrected = bouts_table(counted), sum(member.corrected for member in members)
    files = {
        "events.csv": events_table(counted),
        "bouts.csv": bouts,
        "hourly.csv": hourly_table(counted),
        "uncertain.csv": _uncertain(counted),
        "recordings.csv": totals,
        "nights.csv": nights,
        "night_hours.csv": by_hour,
    }
    if corrected:
        files[UNCORRECTED] = sounds_table(counted, [m.findings.coughs for m in members])
    unused = [] if any(m.findings.attributed for m in members) else ["whose", *WHOSE_COUNTS]
    for name, table in files.items():
        write_csv(folder / name, table.drop(columns=unused, errors="ignore"))
    if not corrected:
        remove(folder / UNCORRECTED)
    statuses, silent = Counter(nights["status"]), nights[nights["status"] == SILENT]
    kept = None if snippets is None else keep_snippets(folder, counted, snippets)
    return {
        "recordings": len(totals),
        **{name: totals[name].sum() for name in ("hours", *COUNTS)},
        **{name: totals[name].sum() for name in WHOSE_COUNTS if name not in unused},
        "mean_peak_energy": (10 ** (bouts["peak_db"] / 10)).mean(),
        "corrected_tracks": corrected,
        "nights": {status: statuses[status] for status in (FULL, PARTIAL, SILENT, MISSING)},
        "keep_snippets": snippets,
        "snippets": kept,
        "deleted_recordings": sum(member.deleted for member in members),
        "same_audio": same_audio(members),
        "misplaced_tracks": misplaced_corrections(members),
        "muted": [_muting(member) for member in members if member.findings.muted],
        "silent_nights": [f"patient {row.patient}, {row.night}" for row in silent.itertuples()],
        **_time_facts(members, times, zones),
        **(
            _activations(folder, members)
            if members[0].findings.gate is None
            else _homes(folder, totals)
        ),
    }


def _recording_row(one: FileCounts) -> dict[str, Any]:
    member, recording, totals = one.member, one.member.recording, one.totals()
    return {
        "path": member.path,
        "patient": recording.patient,
        "session": one.session,
        "labels": member.labels,
        "recorded_at": str(one.began or ""),
        "name": recording.name,
        "threshold": member.threshold,
        **totals,
        "time_source": recording.time_source,
        "corrected": member.corrected,
        AUDIO_ID: ID_PREFIX + member.findings.content,
        "muted_hours": member.findings.seconds / HOUR_S - totals["hours"],
        "overlap_s": one.repeated_s,
        "deleted": member.deleted,
    }


def _muting(member: CountedFile) -> str:
    spans = member.findings.muted
    lost, first = (timedelta(0, round(s)) for s in (sum(b - a for a, b in spans), spans[0][0]))
    return f"{member.recording.name} has {lost} of it, first at {first}"


def _uncertain(counted: Sequence[FileCounts]) -> pd.DataFrame:
    """The model's coughs and near misses that scored nearest to the threshold."""
    sides = []
    for is_cough in (True, False):
        nearest, margins = [], []
        for member in (one.member for one in counted):
            sounds = member.findings.coughs if is_cough else member.findings.nearest
            margin = np.abs(sounds[:, SCORE] - member.threshold)
            best = margin.argsort(kind="stable")[: 0 if member.corrected else NEAREST]
            nearest.append(sounds[best])
            margins.append(margin[best])
        limit = np.sort(np.concatenate(margins))[:NEAREST].max(initial=0)
        kept = [rows[margin <= limit] for rows, margin in zip(nearest, margins, strict=True)]
        near = np.concatenate([margin[margin <= limit] for margin in margins])
        table = sounds_table(counted, kept).assign(counted=is_cough, margin=near)
        sides.append(table.sort_values("margin", kind="stable").head(NEAREST))
    return pd.concat(sides).sort_values("margin", kind="stable")


def _homes(folder: Path, totals: pd.DataFrame) -> dict[str, Any]:
    write_csv(folder / REQUIREMENTS, homes := requirements_table(totals))
    nightly = homes["events_per_night"].to_numpy()
    return {
        f"share_served_at_{each}": share_served(nightly, each, FALSE_COUGHS_PER_NIGHT)
        for each in (SPECIFICITIES if len(homes) else ())
    }


def _activations(folder: Path, members: Sequence[CountedFile]) -> dict[str, Any]:
    """ISA has these in place of the gate's events."""
    peaks = ((member.recording.name, member.findings.activation_peaks) for member in members)
    write_csv(folder / ACTIVATIONS_FILE, peak_table(peaks))
    return {"summary_minutes": summary_minutes(sum(len(m.findings.coughs) for m in members))}


def _time_facts(members: Sequence[CountedFile], times: Timeline, zones: Zones) -> dict[str, Any]:
    timed = [member.recording for member in members if member.recording.recorded_at]
    offsets = {each.recorded_at.utcoffset() for each in timed if each.recorded_at}
    return {
        "time_sources": dict(Counter(each.time_source for each in timed)),
        "timezone": None if zones.home is None else str(zones.home),
        "times_in_utc": zones.home is None and timedelta(0) in offsets,
        "untimed": times.untimed,
        "overlapping": times.overlapping,
        "doubtful_times": times.doubtful,
    }
