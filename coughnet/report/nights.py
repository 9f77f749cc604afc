"""The nights in the report of `count`: the cohort, then each patient's trend and hours."""

import bisect
import math
from collections.abc import Iterable
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coughnet.common.errors import examples
from coughnet.common.files import read_result_table
from coughnet.report import page
from coughnet.report.page import Chart
from coughnet.study.nights import FULL, LEAST_HOURS, LEAST_SHARE, MISSING, PARTIAL, patient_overview
from coughnet.study.timeline import WHOSE_COUNTS

_WHOLE = ["coughs", "bouts", "gate_events"]
_RATES = (2, 5, 10, 20, 50, 100, 200, 500)  # Coughs per hour. One scale, so any two maps compare.
_LEVELS = {
    "level0": "0",
    "level1": f"up to {_RATES[0]}",
    **{f"level{at}": f"to {rate}" for at, rate in enumerate(_RATES[1:], 2)},
    f"level{len(_RATES) + 1}": "more",
}
_LONGEST_GAP, _LEAST_COLUMNS, _MOST_TICKS = 14, 14, 8
_FAILED = "failed"
_UNHEARD = {_FAILED: "microphone may have failed", MISSING: "not recorded"}
_WHOSE = {"unsure": "unsure whose, included", "partner": "the partner's, left out"}


class _NightAxis:
    """A column for each day from the first to the last of these. A long gap is a single column.

    Attributes:
        places: The column of each day that has one.
        gaps: By column, the number of days that it stands for.
    """

    def __init__(self, days: Iterable[int]) -> None:
        recorded = sorted(set(days))
        self.places, self.gaps = {recorded[0]: 0}, dict[int, int]()
        for day, following in pairwise(recorded):
            at = self.places[day]
            if following - day - 1 > _LONGEST_GAP:
                self.gaps[at + 1], self.places[following] = following - day - 1, at + 2
            else:
                self.places |= {each: at + each - day for each in range(day, following + 1)}
        self.used = self.places[recorded[-1]] + 1
        self.width = max(self.used, _LEAST_COLUMNS)

    def ticks(self) -> dict[float, int]:
        """The days to label, by position. Those that follow a gap are chosen first."""
        step = math.ceil(self.width / _MOST_TICKS)
        step = step if step < 4 else 7 * math.ceil(step / 7)
        days, chosen = {at: day for day, at in self.places.items()}, list[int]()
        for spacing, places in (
            (self.width / 14, [0, *(at + 1 for at in self.gaps)]),
            (step, days),
        ):
            for at in places:
                if all(abs(at - other) >= spacing for other in chosen):
                    chosen.append(at)
        return {at + 0.5: days[at] for at in sorted(chosen)}

    def chart(self, title: str, height: float, rem: float, legend: dict[str, str]) -> Chart:
        """An empty chart, in which the gaps are marked."""
        chart = Chart(title, self.width, height, rem, legend=legend | _UNHEARD)
        chart.add("outside", self.used, 0, self.width - self.used, height)
        chart.marks = [(at + 0.5, 0, "//") for at in self.gaps]
        if self.gaps:
            chart.legend["gap"] = f"over {_LONGEST_GAP} nights not recorded, shortened"
        return chart

    def dated_chart(self, title: str, height: float, rem: float, legend: dict[str, str]) -> Chart:
        chart = self.chart(title, height, rem, legend)
        days = {at: date.fromordinal(day) for at, day in self.ticks().items()}
        chart.x_ticks = [(at, f"{day.day} {day:%b}") for at, day in days.items()]
        return chart


def night_blocks(folder: Path, attributed: bool) -> list[page.Block]:
    """The cohort's and each patient's sections; none if no recording has a start time."""
    whole = [*_WHOLE, *(WHOSE_COUNTS if attributed else ())]
    nights = read_result_table(folder / "nights.csv", ["hours", "coughs_per_hour", *whole])
    if not len(nights):
        return []
    nights = nights.astype(dict.fromkeys(whole, "Int64"))
    hours = read_result_table(folder / "night_hours.csv", ["hour", "hours", "coughs"])
    recorded = nights[nights["status"] != MISSING]
    recorded = recorded.assign(day=[date.fromisoformat(n).toordinal() for n in recorded["night"]])
    patients = dict(list(recorded.groupby("patient", sort=False)))
    mixed = "model" in nights and nights["model"].nunique() > 1
    blocks = [
        page.heading("Cohort"),
        *([_cohort_map(patients)] if len(patients) > 1 else []),
        page.table(
            _cohort_table(nights, mixed),
            f"A night runs from noon to noon. It is partial with under {LEAST_HOURS:g} hours "
            f"recorded, or under {LEAST_SHARE:.0%} of the patient's median night. It is silent if "
            "the recorder picked up no sound at all, and suspect if its sounds stopped for hours "
            "or fell far under the patient's usual rate, as when a microphone fails or is covered. "
            "Neither gets a count. The medians and the range are of full nights."
            + (" Each model has its own errors, so compare patients with care." if mixed else ""),
            digits=1,
        ),
    ]
    first = ["night", "status", "coughs_per_hour", "coughs", "hours"]
    columns = [*first, *nights.columns.drop([*first, "patient", "model"], errors="ignore")]
    own_hours = hours.groupby("patient")
    for number, (patient, own) in enumerate(patients.items(), 1):
        axis = _NightAxis(own["day"])
        own = own.assign(place=own["day"].map(axis.places))
        blocks += [
            page.heading(f"Patient {patient}", f"patient-{number}"),
            *([page.paragraph(f"Counted by {own['model'].iloc[0]}.")] if mixed else []),
            _trend(axis, own),
            _hour_map(axis, own, own_hours.get_group(patient)).block(
                "A cell is filled as far as its hour was recorded." if number == 1 else ""
            ),
            page.table(
                own[columns],
                "Gate events are the seconds with any sound above the room's steady background.",
                digits=1,
                folded="Each recorded night",
            ),
        ]
    return blocks


def _cohort_table(nights: pd.DataFrame, with_models: bool) -> pd.DataFrame:
    table = patient_overview(nights)
    if with_models:
        table.insert(3, "model", table["patient"].map(nights.groupby("patient")["model"].first()))
    links = [page.Link(name, f"patient-{at}") for at, name in enumerate(table["patient"], 1)]
    ranges = ["–" if np.isnan(low) else f"{low:.1f} to {high:.1f}" for low, high in table["range"]]
    return table.assign(patient=pd.Series(links, dtype=object), range=ranges)


def _level(rate: float) -> str:
    return f"level{1 + bisect.bisect_left(_RATES, rate) if rate else 0}"


def _heard(nights: pd.DataFrame) -> pd.Series:
    return nights["status"].isin([FULL, PARTIAL])


def _trend(axis: _NightAxis, nights: pd.DataFrame) -> page.Block:
    heard, attributed = nights[_heard(nights) & (nights["hours"] > 0)], "partner_coughs" in nights
    rates = heard.filter(["coughs", "partner_coughs"]).astype(float).max(axis=1) / heard["hours"]
    # A few minutes with one bout in them would otherwise flatten every full night.
    long_enough = rates[heard["hours"] >= 1]
    title = (
        f"Coughs per hour in each night, {nights['night'].iloc[0]} to {nights['night'].iloc[-1]}"
    )
    legend = {FULL: "full night", PARTIAL: "partial night"} | (_WHOSE if attributed else {})
    chart = axis.dated_chart(title, 100, 7, legend)
    for at, status in zip(nights["place"], nights["status"], strict=True):
        chart.add({FULL: "blank", PARTIAL: "behind-partial"}.get(status, _FAILED), at, 0, 1, 100)
    top = chart.scale_to((long_enough if len(long_enough) else rates).max())
    for night in heard.itertuples():
        height = min(max(100 * night.coughs_per_hour / top, 1.5), 100)
        chart.add(
            night.status, night.place + 0.1, 100 - height, 0.55 if attributed else 0.8, height
        )
    for night in heard.itertuples() if attributed else ():
        own, unsure, partner = (
            min(100 * count / night.hours / top, 100)
            for count in (night.coughs, night.unsure_coughs, night.partner_coughs)
        )
        chart.add("unsure", night.place + 0.1, 100 - own, 0.55, unsure)
        chart.add("partner", night.place + 0.65, 100 - partner, 0.25, partner)
    chart.tips = {at: f"{date.fromordinal(day)}: {MISSING}" for day, at in axis.places.items()}
    chart.tips |= {at: f"{days} nights not recorded" for at, days in axis.gaps.items()}
    chart.tips |= {night.place: _tip(night, attributed) for night in nights.itertuples()}
    cut = list(heard[rates > top].itertuples())
    chart.marks += [(night.place + 0.5, 0, "▲") for night in cut]
    chart.marks += [(at + 0.5, 60, "✕") for at in nights["place"][~_heard(nights)]]
    named = [f"{n.night} ({n.coughs_per_hour:.0f} an hour in {n.hours * 60:.0f} min)" for n in cut]
    return chart.block(f"▲ Above the scale: {examples(named)}." if cut else "")


def _tip(night: Any, attributed: bool) -> str:
    if pd.isna(night.coughs):
        return f"{night.night}: {night.status}"
    tip = f"{night.night}: {night.coughs} coughs in {night.hours:.1f} h ({night.status})"
    if attributed:
        tip += f", {night.unsure_coughs} of them unsure; the partner had {night.partner_coughs}"
    return tip


def _hour_map(axis: _NightAxis, nights: pd.DataFrame, hours: pd.DataFrame) -> Chart:
    places = nights[_heard(nights)].set_index("night")["place"].to_dict()
    since_noon = ((hours["hour"] + 12) % 24).astype(int)
    first, rows = since_noon.min(), since_noon.max() - since_noon.min() + 1
    title = "Coughs per hour, by night and hour"
    chart = axis.dated_chart(title, rows, min(1.2 * rows, 14), _LEVELS)
    chart.y_ticks = [
        (row, f"{(first + row + 12) % 24:02}:00") for row in range(0, rows + 1, math.ceil(rows / 7))
    ]
    for at in nights["place"][~_heard(nights)]:
        chart.add(_FAILED, at, 0, 1, rows)
    recorded = set(zip(hours["night"], since_noon - first, strict=True))
    for row, hour in zip(since_noon - first, hours.itertuples(), strict=True):
        if hour.night in places and hour.hours:
            height = min(max(hour.hours, 0.1), 1)
            runs_on = (hour.night, row + 1) in recorded  # Then it is the hour's end that was heard.
            top = row + (1 - height) * runs_on
            chart.add(_level(hour.coughs / hour.hours), places[hour.night], top, 1, height)
    return chart


def _cohort_map(patients: dict[str, pd.DataFrame]) -> page.Block:
    """All patients on one axis, which counts the nights from each one's first."""
    days = {patient: own["day"] - own["day"].min() + 1 for patient, own in patients.items()}
    axis = _NightAxis(pd.concat(days))
    title = "Coughs per hour, by patient and night of their study"
    chart = axis.chart(title, len(patients), 1.1 * len(patients), _LEVELS)
    chart.legend["outside"] = "after the last night"
    chart.x_ticks = [(at, str(day)) for at, day in axis.ticks().items()]
    chart.rows = list(patients)
    for row, (patient, own) in enumerate(patients.items()):
        places = days[patient].map(axis.places)
        chart.add("outside", places.max() + 1, row, axis.width - places.max() - 1, 1)
        for at, night in zip(places, own.itertuples(), strict=True):
            if night.status not in (FULL, PARTIAL):
                chart.add(_FAILED, at, row, 1, 1)
            elif night.hours:
                height = 1 if night.status == FULL else 0.5
                chart.add(_level(night.coughs_per_hour), at, row + 1 - height, 1, height)
    return chart.block("A partial night fills the lower half of its cell.")
