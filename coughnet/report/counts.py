"""The report of `count`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coughnet.common.files import read_result_table, remove
from coughnet.detection.attribution import PARTNER, UNSURE
from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.formats.paths import local_path
from coughnet.metrics.operating import FALSE_COUGHS_PER_NIGHT
from coughnet.report import page
from coughnet.report.nights import night_blocks
from coughnet.report.page import Chart, new_figure, notices, round_ticks
from coughnet.study.job import clips
from coughnet.study.notices import snippet_lines, warnings
from coughnet.study.snippets import audible_wav
from coughnet.study.tables import REQUIREMENTS, SPECIFICITIES
from coughnet.study.timeline import COUNTS, WHOSE_COUNTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TIMELINES, _MOST_HOURLY, _MOST_ROWS = 80, 12, 1000
_LONGEST_NAME, _MOST_LABELLED_HOURS = 40, 12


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
                ["path", "at", "score", "counted", *(["clock"] if uncertain["clock"].any() else [])]
            ],
            "The sounds nearest to the threshold, on either side: check these first."
            + ("" if with_clips else " With --clips they can be played here."),
        ),
    ]
    if with_clips:
        blocks.append(page.notice("This page holds audio from the recordings. Share it with care."))
        blocks += _sounds(folder, recordings, uncertain)
    page.write_page(folder / "report.html", "Cough count", blocks)
    for outdated in ("timeline.png", "hourly.png"):  # In a folder that an earlier release began.
        remove(folder / outdated)


def requirement_curves(patients: pd.DataFrame) -> "Figure":
    """den Brinker et al.'s Figures 3 and 4: each home's events, and the specificity they need."""
    from matplotlib.ticker import LogLocator, NullFormatter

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
    numeric = ["hours", "events_per_night", "required_specificity"]
    homes = read_result_table(folder / REQUIREMENTS, numeric)
    served = {each: summary[f"share_served_at_{each}"] for each in SPECIFICITIES}
    blocks = [
        page.heading("What each home requires of a classifier"),
        page.paragraph(
            "A gate event is a second with any sound above the room's steady background. The more "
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
        nightly = homes["events_per_night"].round().astype(int)
        shown = homes[["patient", "required_specificity"]].assign(gate_events_per_night=nightly)
        blocks.append(page.table(shown, digits=4))
    return blocks


def _method(summary: dict[str, Any]) -> str:
    method = (
        "independent subspace analysis, which finds a repeated loud sound and cannot know that it "
        "is a cough. Scores are peak heights in standard deviations"
        if summary["method"] == "isa"
        else f"the {summary['model']} model at its operating point '{summary['operating_point']}'"
    )
    shipped = f" (the shipped {name})" if (name := summary.get("shipped_checkpoint")) else ""
    counted = f"Counted by {method}{shipped}."
    if own := summary.get("own_models"):
        others = f", and the others by the shipped {name}" if name else ""
        counted = f"{len(own)} patient(s) are counted by their own model{others}."
    sentences = [counted, *snippet_lines(summary)]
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
    """Each recording by itself. Where many lie in nights, only the others are listed."""
    timed = recordings["recorded_at"] != ""
    if timed.any() and len(recordings) > _MOST_HOURLY:
        blocks, recordings = [page.heading("Recordings in no night")], recordings[~timed]
    else:
        events = read_result_table(folder / "events.csv", ["start"])
        hourly = read_result_table(folder / "hourly.csv", ["coughs", "start", "end", "hour"])
        blocks = [
            page.heading("Timeline"),
            _timeline(recordings, events),
            page.heading("Coughs in each hour"),
            *_hourly(hourly),
        ]
    if not len(recordings):
        return []
    columns = ["name", "coughs_per_hour", "hours", *COUNTS, *WHOSE_COUNTS, "events_per_night"]
    columns += ["model"] if "model" in recordings and recordings["model"].nunique() > 1 else []
    table = page.table(
        recordings.filter(columns).head(_MOST_ROWS).rename(columns={"name": "recording"}),
        "A bout is a run of coughs less than 2 s apart, and a fit is a bout of several coughs. "
        "Cough seconds are the seconds in which a cough begins. Events per night are the seconds "
        "with any sound above the background, scaled to eight hours."
        + (" recordings.csv has the other rows." if len(recordings) > _MOST_ROWS else ""),
        digits=2,
    )
    return [*blocks, table]


def _elapsed(seconds: float) -> str:
    minutes, tenths = divmod(round(seconds * 10), 600)
    return f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}"


def _timeline(recordings: pd.DataFrame, events: pd.DataFrame) -> page.Block:
    shown = recordings.head(_MOST_TIMELINES)
    longest = max(shown["hours"].max() * 3600, 1)
    units = (("hours", 3600), ("minutes", 60), ("seconds", 1))
    unit, seconds = next((each for each in units if longest >= 2 * each[1]), units[-1])
    ticks = round_ticks(longest / seconds)
    title = f"A stroke per cough, by {unit} from the beginning of the recording"
    chart = Chart(title, ticks[-1], len(shown), 1.3 * len(shown))
    chart.x_ticks = [(tick, f"{tick:g}") for tick in ticks]
    # The ends of paths, which is where they differ.
    chart.rows = [
        n if len(n) <= _LONGEST_NAME else f"…{n[1 - _LONGEST_NAME :]}" for n in shown["name"]
    ]
    chart.add("outside", 0, 0, chart.width, chart.height)
    rows = {name: row for row, name in enumerate(shown["name"])}
    for row, hours in enumerate(shown["hours"]):
        chart.add("blank", 0, row + 0.05, hours * 3600 / seconds, 0.9)
    for cough in events[events["path"].isin(rows)].itertuples():
        style = word if (word := getattr(cough, "whose", "")) in (UNSURE, PARTNER) else "full"
        chart.add(f"stroke {style}", cough.start / seconds, rows[cough.path] + 0.15, 0, 0.7)
    if "whose" in events:
        chart.legend = {"full": "the patient's", UNSURE: "unsure whose", PARTNER: "the partner's"}
    return chart.block(
        f"The first {len(shown)} recordings." if len(shown) < len(recordings) else ""
    )


def _hourly(hourly: pd.DataFrame) -> list[page.Block]:
    """A chart per recording, or for many recordings one chart with their sum."""
    hourly = hourly.assign(whole=hourly["end"] - hourly["start"] >= 3599)
    if (files := hourly["path"].nunique()) > _MOST_HOURLY:
        summed = hourly.groupby("hour", as_index=False).agg({"coughs": "sum", "whole": "all"})
        panels = {f"Sum of {files} recordings": summed.assign(clock="")}
    else:
        panels = dict(list(hourly.groupby("path", sort=False)))
    most, blocks = max((hours["coughs"].max() for hours in panels.values()), default=0), []
    for name, hours in panels.items():
        timed = bool(hours["clock"].all())
        by = f"clock time from {hours['clock'].iloc[0][:10]}" if timed else "hour of the recording"
        chart = Chart(f"{name}, by {by}", max(len(hours), 8), 100, 6)
        chart.legend = {"full": "a whole hour", "partial": "an hour that was partly recorded"}
        chart.add("blank", 0, 0, chart.width, 100)
        top = chart.scale_to(max(most, 3))  # A lower scale would have fractions of a cough.
        for hour in hours.itertuples():
            height, middle = 100 * hour.coughs / top, hour.hour + 0.5
            chart.add("full" if hour.whole else "partial", middle - 0.4, 100 - height, 0.8, height)
            chart.tips[int(hour.hour)] = f"{hour.coughs:.0f} coughs"
            if len(hours) <= _MOST_LABELLED_HOURS:
                chart.marks.append((middle, 100 - height, f"{hour.coughs:.0f}"))
            if hour.hour % (len(hours) // _MOST_LABELLED_HOURS + 1) == 0:
                label = f"{hour.clock[11:13]}:00" if timed else f"{hour.hour + 1:.0f}"
                chart.x_ticks.append((middle, label))
        blocks.append(chart.block())
    return blocks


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
