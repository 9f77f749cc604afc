"""Write the tables of a study. They follow from its counted files alone, whatever their history."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.files import remove, write_csv
from coughnet.detection.attribution import PARTNER
from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.formats.paths import AUDIO_ID, ID_PREFIX
from coughnet.formats.start_times.zones import Zones
from coughnet.metrics.operating import FALSE_COUGHS_PER_NIGHT, required_specificity, share_served
from coughnet.study.activations import ACTIVATIONS_FILE, peak_table, summary_minutes
from coughnet.study.corrections import misplaced_corrections
from coughnet.study.files import CountedFile, same_audio
from coughnet.study.findings import FIELDS, NEAREST, SCORE, START, whose
from coughnet.study.nights import SILENT, STATUSES, SUSPECT, night_tables
from coughnet.study.snippets import keep_snippets
from coughnet.study.timeline import (
    BOUT_FIELDS,
    COUNTS,
    HOUR_S,
    WHOSE_COUNTS,
    FileCounts,
    Timeline,
    build_timeline,
    count_bouts,
)

UNCORRECTED, REQUIREMENTS = "uncorrected.csv", "requirements.csv"
SPECIFICITIES = (0.95, 0.99, 0.999)


def write_tables(
    folder: Path,
    files: Sequence[CountedFile],
    zones: Zones,
    snippets: int | None = None,
    replaced: Collection[str] = (),
) -> dict[str, Any]:
    """Write every table, keep so many snippets of each night, and return the summary's totals.

    Args:
        replaced: The hashes of recordings that another copy stands for, and that need no snippets.
    """
    times = build_timeline(files, zones)
    counted = count_bouts(files, times)
    recordings = pd.DataFrame(map(_recording_row, counted)).astype({"events_per_night": "Int64"})
    nights, by_hour = night_tables(counted)
    bouts, corrected = _bouts_table(counted), sum(file.corrected for file in files)
    tables = {
        "events.csv": _events_table(counted),
        "bouts.csv": bouts,
        "hourly.csv": _hourly_table(counted),
        "uncertain.csv": _uncertain_table(counted),
        "recordings.csv": recordings,
        "nights.csv": nights,
        "night_hours.csv": by_hour,
    }
    if corrected:
        tables[UNCORRECTED] = _sounds_table(counted, [f.findings.coughs for f in files])
    unused = [] if any(f.findings.attributed for f in files) else ["whose", *WHOSE_COUNTS]
    for name, table in tables.items():
        write_csv(folder / name, table.drop(columns=unused, errors="ignore"))
    if not corrected:
        remove(folder / UNCORRECTED)
    silent, suspect = (nights[nights["status"] == status] for status in (SILENT, SUSPECT))
    if by_isa := files[0].findings.gate is None:
        peaks = ((file.recording.name, file.findings.activation_peaks) for file in files)
        write_csv(folder / ACTIVATIONS_FILE, peak_table(peaks))
    else:
        write_csv(folder / REQUIREMENTS, requirements_table(recordings))
    kept = {} if snippets is None else keep_snippets(folder, counted, snippets, replaced)
    minutes = summary_minutes(sum(len(file.findings.coughs) for file in files))
    return {
        **table_totals(recordings.drop(columns=unused, errors="ignore"), nights, bouts),
        "keep_snippets": snippets,
        "snippets": None,
        **kept,
        "same_audio": same_audio(files),
        "misplaced_tracks": misplaced_corrections(files),
        "muted": [_muted_line(file) for file in files if file.findings.muted],
        "silent_nights": [f"patient {row.patient}, {row.night}" for row in silent.itertuples()],
        "suspect_nights": [
            f"patient {row.patient}, {row.night}: {row.gate_events:,} second(s) with a sound in "
            f"{row.hours:.1f} hours"
            for row in suspect.itertuples()
        ],
        **_time_summary(files, times, zones),
        **({"summary_minutes": minutes} if by_isa else {}),
    }


def table_totals(
    recordings: pd.DataFrame, nights: pd.DataFrame, bouts: pd.DataFrame
) -> dict[str, Any]:
    """The figures of a summary that follow from these three tables."""
    statuses, timed = Counter(nights["status"]), recordings[recordings["recorded_at"] != ""]
    nightly = requirements_table(recordings)["events_per_night"].to_numpy()
    return {
        "recordings": len(recordings),
        "hours": recordings["hours"].sum(),
        **recordings.filter([*COUNTS, *WHOSE_COUNTS]).sum().astype(int).to_dict(),
        "mean_peak_energy": (10 ** (bouts["peak_db"] / 10)).mean(),
        "corrected_tracks": int(recordings["corrected"].sum()),
        "nights": {status: statuses[status] for status in STATUSES},
        "deleted_recordings": int(recordings["deleted"].sum()),
        "time_sources": dict(Counter(timed["time_source"])),
        **{
            f"share_served_at_{each}": share_served(nightly, each, FALSE_COUGHS_PER_NIGHT)
            for each in (SPECIFICITIES if len(nightly) else ())
        },
    }


def _table(
    counted: Sequence[FileCounts], parts: Sequence[np.ndarray], columns: Iterable[str]
) -> pd.DataFrame:
    """Stack each file's rows, whose first column is `start`, and add path, patient and clock."""
    table = pd.DataFrame(np.concatenate(parts), columns=list(columns))
    owners = [one.file.recording for one, rows in zip(counted, parts, strict=True) for _ in rows]
    clocks = (one.clocks(rows[:, START]) for one, rows in zip(counted, parts, strict=True))
    table.insert(0, "path", [owner.name for owner in owners])
    return table.assign(
        patient=[owner.patient for owner in owners], clock=[c for each in clocks for c in each]
    )


def _sounds_table(counted: Sequence[FileCounts], sounds: Sequence[np.ndarray]) -> pd.DataFrame:
    """A table of each recording's rows of `FIELDS`."""
    table = _table(counted, sounds, FIELDS).drop(columns="whose")
    return table.assign(whose=whose(np.concatenate(sounds)))


def _events_table(counted: Sequence[FileCounts]) -> pd.DataFrame:
    """Every cough. A partner's is in no bout."""
    table = _sounds_table(counted, [one.file.all_coughs for one in counted])
    bout_of_cough = np.concatenate([one.bout_of_cough for one in counted])
    bouts = pd.Series(bout_of_cough, table.index[table["whose"] != PARTNER], "Int64")
    table.insert(table.columns.get_loc("whose"), "bout", bouts)
    return table


def _bouts_table(counted: Sequence[FileCounts]) -> pd.DataFrame:
    table = _table(counted, [one.bouts for one in counted], BOUT_FIELDS).astype({"coughs": int})
    table.insert(1, "bout", np.concatenate([np.arange(len(one.bouts)) + 1 for one in counted]))
    table.insert(table.columns.get_loc("patient"), "fit", table["coughs"] > 1)
    return table


def _hourly_table(counted: Sequence[FileCounts]) -> pd.DataFrame:
    parts = []
    for one in counted:
        edges, tally = one.hour_edges, one.by_hour
        parts.append(np.column_stack([edges[:-1], edges[1:], *(tally[name] for name in COUNTS)]))
    table = _table(counted, parts, ["start", "end", *COUNTS]).astype(dict.fromkeys(COUNTS, int))
    table.insert(1, "hour", np.concatenate([np.arange(len(part)) for part in parts]))
    return table


def requirements_table(recordings: pd.DataFrame) -> pd.DataFrame:
    """`requirements.csv`: the specificity that each patient's rate of sound events calls for."""
    gated = recordings.dropna(subset="gate_events").astype({"gate_events": int})
    homes = gated.groupby("patient", sort=False, as_index=False)[["hours", "gate_events"]].sum()
    homes = homes[homes["hours"] > 0]
    nightly = homes["gate_events"] / homes["hours"] * NIGHT_HOURS
    required = [required_specificity(events, FALSE_COUGHS_PER_NIGHT) for events in nightly]
    return homes.assign(events_per_night=nightly, required_specificity=required)


def _recording_row(one: FileCounts) -> dict[str, Any]:
    file, recording, totals = one.file, one.file.recording, one.totals()
    return {
        "path": file.path,
        "patient": recording.patient,
        "session": one.session,
        "labels": file.labels,
        "recorded_at": str(one.began or ""),
        "name": recording.name,
        "threshold": file.threshold,
        **totals,
        "time_source": recording.time_source,
        "corrected": file.corrected,
        AUDIO_ID: ID_PREFIX + file.content,
        "muted_hours": file.findings.seconds / HOUR_S - totals["hours"],
        "overlap_s": one.overlap_s,
        "deleted": file.deleted,
        "model": file.model,
    }


def _muted_line(file: CountedFile) -> str:
    spans = file.findings.muted
    lost, first = (timedelta(0, round(s)) for s in (sum(b - a for a, b in spans), spans[0][0]))
    return f"{file.recording.name} has {lost} of it, first at {first}"


def _uncertain_table(counted: Sequence[FileCounts]) -> pd.DataFrame:
    """The model's coughs and near misses that scored nearest to the threshold."""
    sides = []
    for is_cough in (True, False):
        nearest, margins = [], []
        for file in (one.file for one in counted):
            sounds = file.findings.coughs if is_cough else file.findings.nearest
            margin = np.abs(sounds[:, SCORE] - file.threshold)
            best = margin.argsort(kind="stable")[: 0 if file.corrected else NEAREST]
            nearest.append(sounds[best])
            margins.append(margin[best])
        limit = np.sort(np.concatenate(margins))[:NEAREST].max(initial=0)
        kept = [rows[margin <= limit] for rows, margin in zip(nearest, margins, strict=True)]
        near = np.concatenate([margin[margin <= limit] for margin in margins])
        table = _sounds_table(counted, kept).assign(counted=is_cough, margin=near)
        sides.append(table.sort_values("margin", kind="stable").head(NEAREST))
    return pd.concat(sides).sort_values("margin", kind="stable")


def _time_summary(files: Sequence[CountedFile], times: Timeline, zones: Zones) -> dict[str, Any]:
    timed = [file.recording for file in files if file.recording.recorded_at]
    offsets = {each.recorded_at.utcoffset() for each in timed if each.recorded_at}
    return {
        "timezone": None if zones.home is None else str(zones.home),
        "times_in_utc": zones.home is None and timedelta(0) in offsets,
        "untimed": times.untimed,
        "overlapping": times.overlapping,
        "doubtful_times": times.doubtful,
    }
