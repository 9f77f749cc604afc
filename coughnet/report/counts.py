"""The report of `count`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from coughnet.common.files import read_result_table
from coughnet.detection.attribution import PARTNER, UNSURE
from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.formats.paths import local_path
from coughnet.metrics.operating import FALSE_COUGHS_PER_NIGHT
from coughnet.report import page
from coughnet.report.nights import night_blocks
from coughnet.report.page import COLOURS, literal, new_figure, notices
from coughnet.study.job import clips
from coughnet.study.notices import snippet_lines, warnings
from coughnet.study.snippets import audible_wav
from coughnet.study.tables import REQUIREMENTS, SPECIFICITIES
from coughnet.study.timeline import COUNTS, WHOSE_COUNTS

_MOST_TIMELINES, _MOST_HOURLY, _MOST_ROWS = 80, 12, 1000
_WHOSE_COLOURS = {UNSURE: COLOURS[5], PARTNER: COLOURS[3]}


def write_count_report(folder: Path, summary: dict[str, Any], with_clips: bool) -> None:
    """Write the page and its plots."""
    recordings = read_result_table(
        folder / "recordings.csv", [*COUNTS, "hours", "coughs_per_hour"], ["deleted"]
    )
    recordings = recordings.astype(dict.fromkeys(COUNTS, int))
    uncertain = read_result_table(folder / "uncertain.csv", ["start", "score"], ["counted"])
    uncertain["at"] = uncertain["start"].map(_elapsed)
    totals = {name.replace("_", " ").capitalize(): f"{summary[name]:,}" for name in COUNTS}
    if "partner_coughs" in summary:
        totals["Unsure whose, included"] = f"{summary['unsure_coughs']:,}"
        totals["Partner's, left out"] = f"{summary['partner_coughs']:,}"
    hours = summary["hours"]
    totals |= (
        {"Recorded (h:mm:ss)": _elapsed(hours * 3600)[:-2]}
        if hours < 100
        else {"Hours recorded": f"{hours:,.0f}"}
    )
    blocks = [
        *notices(summary),
        *map(page.notice, warnings(summary, 2)),  # So that the cohort stays near the top.
        page.tiles(totals),
        page.paragraph(_method(summary)),
        *night_blocks(folder, "partner_coughs" in summary),
        *_recording_blocks(folder, recordings),
        *_requirements_section(folder, summary),
        page.heading("Least certain"),
        page.table(
            uncertain[
                ["path", "at", *(["clock"] if uncertain["clock"].any() else []), "score", "counted"]
            ],
            "The sounds nearest to the threshold, on either side: check these first."
            + ("" if with_clips else " With --clips they can be played here."),
        ),
    ]
    if with_clips:
        blocks.append(page.notice("This page holds audio from the recordings. Share it with care."))
        blocks += _sounds(folder, recordings, uncertain)
    page.write_page(folder / "report.html", "Cough count", blocks)


def requirement_curves(patients: pd.DataFrame) -> Figure:
    """den Brinker et al.'s Figures 3 and 4: each home's events, and the specificity they need."""
    figure, (events, required) = new_figure(1, 2, (9.6, 3.8))
    fractions = np.arange(1, len(patients) + 1) / len(patients)
    counts = np.sort(patients["events_per_night"]).clip(1)
    events.plot(fractions, counts, ".-")
    events.set(xlabel="Cohort fraction", ylabel="Most events per night", xlim=(0, 1.02))
    if counts[-1] > 10 * counts[0]:  # A narrower range would have hardly a tick on this scale.
        events.set_yscale("log")
        events.yaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
    events.yaxis.set_major_formatter("{x:,.0f}")
    required.plot(fractions, np.sort(patients["required_specificity"]), ".-")
    required.set(xlabel="Cohort fraction", ylabel="Specificity that serves it", xlim=(0, 1.02))
    required.ticklabel_format(useOffset=False)
    return figure


def _requirements_section(folder: Path, summary: dict[str, Any]) -> list[page.Block]:
    """The section on what each home requires; none for ISA, which uses no gate."""
    if f"share_served_at_{SPECIFICITIES[0]}" not in summary:
        return []
    numeric = ["hours", "gate_events", "events_per_night", "required_specificity"]
    homes = read_result_table(folder / REQUIREMENTS, numeric).astype({"gate_events": int})
    served = {each: summary[f"share_served_at_{each}"] for each in SPECIFICITIES}
    blocks = [
        page.heading("What each home requires of a classifier"),
        page.paragraph(
            "An event is a second with any sound above the room's steady background. The more "
            "events a home has, the higher the specificity that a classifier needs. A patient "
            f"counts as served if that specificity would give at most {FALSE_COUGHS_PER_NIGHT:g} "
            f"false coughs in {NIGHT_HOURS} hours. These numbers describe the homes, not the "
            "model that counted here."
        ),
        page.tiles({f"Served at specificity {s}": f"{share:.0%}" for s, share in served.items()}),
    ]
    if short := int((homes["hours"] < 1).sum()):
        blocks.append(
            page.notice(
                f"{short} of {len(homes)} patient(s) have less than an hour of audio. Scaled up "
                f"to {NIGHT_HOURS} hours, their events say little about a whole night."
            )
        )
    if len(homes) > 1:
        caption = "A dot per patient, from the quietest home to the busiest."
        blocks.append(page.picture(requirement_curves(homes), caption, folder / "requirements.png"))
    else:
        blocks.append(page.table(homes.round({"events_per_night": 0}), digits=4))
    return blocks


def _method(summary: dict[str, Any]) -> str:
    method = (
        "independent subspace analysis, which finds a repeated loud sound and cannot know that it "
        "is a cough. Scores are peak heights in standard deviations"
        if summary["method"] == "isa"
        else f"the {summary['model']} model at its operating point '{summary['operating_point']}'"
    )
    shipped = f" (the shipped {name})" if (name := summary.get("shipped_checkpoint")) else ""
    sentences = [f"Counted by {method}{shipped}.", *snippet_lines(summary)]
    if "partner_coughs" in summary:
        sentences.append(
            "The counts are the patient's: they leave out the coughs that the model gave to the "
            "partner, and include those that could be either person's."
        )
    if corrected := summary["corrected_tracks"]:
        sentences.append(f"For {corrected} recording(s), the corrected track is used instead.")
    if sources := summary["time_sources"]:
        named = ", ".join(f"{name} ({files:,})" for name, files in sources.items())
        zone = f"in {summary['timezone']} time" if summary["timezone"] else "as they were written"
        sentences.append(f"Start times come from: {named}. They are shown {zone}.")
    else:
        sentences.append("With --recorded-at auto, the recordings are joined into nights.")
    sentences.append(
        "To correct the count, open a recording in Audacity and import its track from the labels "
        "folder. Edit the labels, export them to the same file, and count again."
    )
    return " ".join(sentences)


def _recording_blocks(folder: Path, recordings: pd.DataFrame) -> list[page.Block]:
    """Each recording by itself. Where many lie in nights, the pictures are only saved."""
    events = read_result_table(folder / "events.csv", ["start"])
    hourly = read_result_table(folder / "hourly.csv", ["coughs", "start", "end", "hour"])
    shown, many = recordings.head(_MOST_TIMELINES), len(recordings) > _MOST_TIMELINES
    pictures = [
        page.heading("Timeline"),
        page.picture(
            _timeline(shown, events[events["path"].isin(shown["name"])]),
            "A stroke per cough."
            + (" Unsure ones are pale, and the partner's are pink." if "whose" in events else "")
            + (f" The first {_MOST_TIMELINES} recordings." if many else ""),
            folder / "timeline.png",
        ),
        page.heading("Coughs per hour"),
        page.picture(
            _hourly(hourly),
            "Pale bars are hours that were only partly recorded.",
            folder / "hourly.png",
        ),
    ]
    timed = recordings["recorded_at"] != ""
    if timed.any() and len(recordings) > _MOST_HOURLY:
        pictures, recordings = [page.heading("Recordings in no night")], recordings[~timed]
    if not len(recordings):
        return []
    columns = ["name", "hours", *COUNTS, *WHOSE_COUNTS, "coughs_per_hour", "events_per_night"]
    table = page.table(
        recordings.filter(columns).head(_MOST_ROWS).rename(columns={"name": "recording"}),
        "A bout is a run of coughs less than 2 s apart, and a fit is a bout of several coughs. "
        "Cough seconds are the seconds in which a cough begins. Events per night are the seconds "
        "with any sound above the background, scaled to eight hours."
        + (" recordings.csv has the other rows." if len(recordings) > _MOST_ROWS else ""),
        digits=2,
    )
    return [*pictures, table]


def _elapsed(seconds: float) -> str:
    minutes, tenths = divmod(round(seconds * 10), 600)
    return f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}"


def _short(names: Sequence[str]) -> list[str]:
    """The ends of paths, which is where they differ."""
    return [literal(name if len(name) <= 34 else f"…{name[-33:]}", 34) for name in names]


def _timeline(recordings: pd.DataFrame, events: pd.DataFrame) -> Figure:
    unit, seconds = ("Hours", 3600) if recordings["hours"].max() >= 2 else ("Minutes", 60)
    figure, axes = new_figure(size=(9.6, 1.2 + 0.2 * len(recordings)))
    rows = np.arange(len(recordings))
    axes.barh(rows, recordings["hours"] * 3600 / seconds, 0.8, color="#e8edf2")
    for row, name in enumerate(recordings["name"]):
        own = events[events["path"] == name]
        colours = [_WHOSE_COLOURS.get(word, "C0") for word in own.get("whose", [""])]
        axes.vlines(own["start"] / seconds, row - 0.4, row + 0.4, colours, linewidth=1)
    axes.set_yticks(rows, _short(list(recordings["name"])), size=8)
    axes.set(xlabel=f"{unit} from the beginning of the recording", ylim=(len(rows) - 0.4, -0.6))
    axes.grid(False, axis="y")
    return figure


def _hourly(hourly: pd.DataFrame) -> Figure:
    """A panel per recording, or for many recordings one panel with their sum."""
    hourly = hourly.assign(whole=hourly["end"] - hourly["start"] >= 3599)
    if (files := hourly["path"].nunique()) > _MOST_HOURLY:
        summed = hourly.groupby("hour", as_index=False).agg({"coughs": "sum", "whole": "all"})
        panels = {f"Sum of {files} recordings": summed.assign(clock="")}
    else:
        panels = dict(list(hourly.groupby("path", sort=False)))
    figure, _ = new_figure(len(panels), 1, (9.6, 0.6 + 1.9 * len(panels)), sharey=True)
    for axes, title, hours in zip(figure.axes, _short(list(panels)), panels.values(), strict=True):
        colours = np.where(hours["whole"], COLOURS[0], COLOURS[5])
        axes.bar_label(axes.bar(hours["hour"], hours["coughs"], 0.85, color=colours), size=8)
        timed = bool(hours["clock"].all())
        names = [
            f"{c[11:13]}:00" if timed else f"{h + 1:.0f}"
            for h, c in zip(hours["hour"], hours["clock"], strict=True)
        ]
        step = len(names) // 25 + 1
        axes.set_xticks(hours["hour"][::step], names[::step], size=8)
        axes.set(ylabel="Coughs", xlim=(-0.6, max(len(hours), 8) - 0.4), ymargin=0.15)
        axes.set_xlabel(
            f"Clock time from {hours['clock'].iloc[0][:10]}" if timed else "Hour of the recording"
        )
        axes.set_title(title, loc="left", size=10)
    return figure


def _sounds(folder: Path, recordings: pd.DataFrame, uncertain: pd.DataFrame) -> list[page.Block]:
    files, blocks = dict(zip(recordings["name"], recordings["path"], strict=True)), {}
    at_hand = uncertain["path"].isin(recordings["name"][~recordings["deleted"]])
    for name, rows in uncertain[at_hand].sort_values("start").groupby("path"):
        cut = clips(local_path(files[name], folder), list(rows["start"]))
        for row, clip in zip(rows.itertuples(), cut, strict=True):
            verdict = "counted" if row.counted else "not counted"
            caption = f"{name} at {row.at}: {row.score:.3f}, {verdict}"
            blocks[row.Index] = page.sound(audible_wav(clip), caption)
    return [blocks[place] for place in sorted(blocks)]
