"""The nights in the report of `count`: the cohort, then each patient's trend and hours."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from coughnet.common.files import read_result_table
from coughnet.report import page
from coughnet.report.page import Block
from coughnet.study.nights import FULL, LEAST_HOURS, LEAST_SHARE, MISSING, PARTIAL, patient_overview
from coughnet.study.timeline import WHOSE_COUNTS

_WHOLE = ["coughs", "bouts", "gate_events"]
_RATES = (2, 5, 15, 40)  # Coughs per hour. One scale for all, so that any two maps compare.
_LEVELS = {
    "level0": "0",
    "level1": f"up to {_RATES[0]}",
    **{f"level{at}": f"to {rate}" for at, rate in enumerate(_RATES[1:], 2)},
    "level5": "more",
}
_GAP, _LONGEST_GAP = "gap", 30
_LEAST_COLUMNS, _MOST_TICKS = 14, 8
_UNHEARD = {"missing": "not recorded, or silent"}
_WHOSE = {"unsure": "unsure whose, included", "partner": "the partner's, left out"}
_GAP_LEGEND = {_GAP: f"over {_LONGEST_GAP} nights not recorded"}


@dataclass
class Chart:
    """A plot of rectangles that the browser draws, so that hundreds are quick and fit any width.

    It is `width` by `height` units, counted from its top left corner. The rectangles are stretched
    SVG, and the labels are ordinary text, which keeps its size.

    Attributes:
        rem: Its height on the page, in lines of text.
        x_ticks: Each label with its position in units; likewise `y_ticks`.
        legend: The meaning of each style of `templates/chart.css` that needs one.
        tips: For each column, the text that pointing at it shows.
    """

    title: str
    width: float
    height: float
    rem: float
    x_ticks: Sequence[tuple[float, str]] = ()
    y_ticks: Sequence[tuple[float, str]] = ()
    legend: dict[str, str] = field(default_factory=dict)
    tips: Sequence[str] = ()
    paths: dict[str, list[str]] = field(default_factory=dict)

    def add(self, style: str, x: float, y: float, width: float, height: float) -> None:
        """Add a rectangle. Styles are drawn in the order in which they are first used."""
        outline = f"M{x:.6g} {y:.5g}h{width:.4g}v{height:.4g}h{-width:.4g}z"
        self.paths.setdefault(style, []).append(outline)

    def block(self, caption: str = "") -> Block:
        return Block("chart", self, caption)


def night_blocks(folder: Path, attributed: bool) -> list[page.Block]:
    """The cohort's and each patient's sections; none if no recording has a start time."""
    whole = [*_WHOLE, *(WHOSE_COUNTS if attributed else ())]
    nights = read_result_table(folder / "nights.csv", ["hours", "coughs_per_hour", *whole])
    if not len(nights):
        return []
    nights = nights.astype(dict.fromkeys(whole, "Int64"))
    hours = read_result_table(folder / "night_hours.csv", ["hour", "hours", "coughs"])
    patients = {name: _columns(own) for name, own in nights.groupby("patient", sort=False)}
    blocks = [
        page.heading("Cohort"),
        *([_cohort_map(patients).block()] if len(patients) > 1 else []),
        page.table(
            _cohort_table(nights),
            f"A night runs from noon to noon. It is partial with under {LEAST_HOURS:g} hours "
            f"recorded, or under {LEAST_SHARE:.0%} of the patient's median night, and silent if "
            "the recorder picked up no sound at all. The medians and the range are of full nights.",
            digits=1,
        ),
    ]
    own_nights, own_hours = nights.groupby("patient"), hours.groupby("patient")
    for number, (patient, columns) in enumerate(patients.items(), 1):
        listed = own_nights.get_group(patient).drop(columns="patient")
        blocks += [
            page.heading(f"Patient {patient}", f"patient-{number}"),
            _trend(columns).block(),
            _hour_map(columns, own_hours.get_group(patient)).block(
                "A cell is filled as far as its hour was recorded." if number == 1 else ""
            ),
            page.table(
                listed[listed["night"].isin(columns["night"])], digits=1, folded="Each night"
            ),
        ]
    return blocks


def _cohort_table(nights: pd.DataFrame) -> pd.DataFrame:
    table = patient_overview(nights)
    links = [page.Link(name, f"patient-{at}") for at, name in enumerate(table["patient"], 1)]
    ranges = ["–" if np.isnan(low) else f"{low:.1f} to {high:.1f}" for low, high in table["range"]]
    return table.assign(patient=pd.Series(links, dtype=object), range=ranges)


def _columns(nights: pd.DataFrame) -> pd.DataFrame:
    """A patient's nights from left to right. A long gap is one column, so the rest stay visible."""
    days = pd.to_datetime(nights["night"])
    jumps = days[days.diff(-1).dt.days < -1] + pd.Timedelta(days=1)  # Too long to have any rows.
    if len(jumps):
        added = pd.DataFrame({"night": jumps.dt.strftime("%Y-%m-%d"), "status": _GAP})
        nights = pd.concat([nights, added]).sort_values("night", ignore_index=True)
    missing = nights["status"] == MISSING
    gaps = missing.groupby((~missing).cumsum())
    long = missing & (gaps.transform("sum") > _LONGEST_GAP)
    shortened = nights.assign(status=nights["status"].mask(long, _GAP))
    return shortened[~long | (gaps.cumsum() == 1)].reset_index(drop=True)


def _level(rate: float) -> str:
    return f"level{1 + bisect.bisect_left(_RATES, rate) if rate else 0}"


def _tick_step(width: int) -> int:
    return 2 if width <= _LEAST_COLUMNS else 7 * math.ceil(width / 7 / _MOST_TICKS)


def _by_night(columns: pd.DataFrame, title: str, height: float, rem: float) -> Chart:
    """A chart with a column per night, under their dates."""
    width = max(len(columns), _LEAST_COLUMNS)
    days = [date.fromisoformat(night) for night in columns["night"]]
    ticks = [(at + 0.5, f"{day.day} {day:%b}") for at, day in enumerate(days)]
    chart = Chart(title, width, height, rem, ticks[:: _tick_step(width)])
    chart.add("outside", len(columns), 0, width - len(columns), height)
    for at in np.flatnonzero(columns["status"] == _GAP).tolist():
        chart.add(_GAP, at, 0, 1, height)
    return chart


def _gap_legend(chart: Chart) -> dict[str, str]:
    return _GAP_LEGEND if _GAP in chart.paths else {}


def _trend(columns: pd.DataFrame) -> Chart:
    # A few minutes with one bout in them would otherwise flatten every full night.
    long_enough = columns[(columns["status"] == FULL) | (columns["hours"] >= 1)]
    scaled, attributed = long_enough if len(long_enough) else columns, "partner_coughs" in columns
    rates = scaled.filter(["coughs", "partner_coughs"]).astype(float).max(axis=1) / scaled["hours"]
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(
        0, np.fmax(rates[rates < np.inf].max(), 1)
    )
    span = f"{columns['night'].iloc[0]} to {columns['night'].iloc[-1]}"
    chart = _by_night(columns, f"Coughs per hour in each night, {span}", 100, 7)
    chart.y_ticks = [(100 - 100 * tick / ticks[-1], f"{tick:g}") for tick in ticks]
    heard = columns[columns["status"].isin([FULL, PARTIAL])]
    for at, status in heard["status"].items():
        chart.add("blank" if status == FULL else "behind-partial", at, 0, 1, 100)
    for y, _ in chart.y_ticks[1:-1]:
        chart.add("rule", 0, y, chart.width, 0.9)
    for night in heard.itertuples():
        height = min(max(100 * night.coughs_per_hour / ticks[-1], 1.5), 100)
        chart.add(
            night.status, night.Index + 0.1, 100 - height, 0.55 if attributed else 0.8, height
        )
    for night in heard[heard["hours"] > 0].itertuples() if attributed else ():
        own, unsure, partner = (
            min(100 * count / night.hours / ticks[-1], 100)
            for count in (night.coughs, night.unsure_coughs, night.partner_coughs)
        )
        chart.add("unsure", night.Index + 0.1, 100 - own, 0.55, unsure)
        chart.add("partner", night.Index + 0.65, 100 - partner, 0.25, partner)
    chart.tips = [_tip(night, attributed) for night in columns.itertuples()]
    legend = {FULL: "full night", PARTIAL: "partial night"} | (_WHOSE if attributed else {})
    chart.legend = legend | _UNHEARD | _gap_legend(chart)
    return chart


def _tip(night: Any, attributed: bool) -> str:
    if pd.isna(night.coughs):
        return f"{night.night}: {night.status}"
    tip = f"{night.night}: {night.coughs} coughs in {night.hours:.1f} h ({night.status})"
    if attributed:
        tip += f", {night.unsure_coughs} of them unsure; the partner had {night.partner_coughs}"
    return tip


def _hour_map(columns: pd.DataFrame, hours: pd.DataFrame) -> Chart:
    heard = columns[columns["status"].isin([FULL, PARTIAL])]
    places = dict(zip(heard["night"], heard.index, strict=True))
    since_noon = ((hours["hour"] + 12) % 24).astype(int)
    first, rows = since_noon.min(), since_noon.max() - since_noon.min() + 1
    chart = _by_night(columns, "Coughs per hour, by night and hour", rows, min(1.2 * rows, 14))
    chart.y_ticks = [
        (row, f"{(first + row + 12) % 24:02}:00") for row in range(0, rows + 1, math.ceil(rows / 7))
    ]
    recorded = set(zip(hours["night"], since_noon - first, strict=True))
    for row, hour in zip(since_noon - first, hours.itertuples(), strict=True):
        if hour.night in places and hour.hours:
            height = min(max(hour.hours, 0.1), 1)
            runs_on = (hour.night, row + 1) in recorded  # Then it is the hour's end that was heard.
            top = row + (1 - height) * runs_on
            chart.add(_level(hour.coughs / hour.hours), places[hour.night], top, 1, height)
    chart.legend = _LEVELS | _UNHEARD | _gap_legend(chart)
    return chart


def _cohort_map(patients: dict[str, pd.DataFrame]) -> Chart:
    width = max(*map(len, patients.values()), _LEAST_COLUMNS)
    title = "Coughs per hour, by patient and night of their study"
    chart = Chart(title, width, len(patients), 1.05 * len(patients))
    chart.x_ticks = [(at + 0.5, str(at + 1)) for at in range(0, width, _tick_step(width))]
    chart.y_ticks = [(row + 0.5, patient) for row, patient in enumerate(patients)]
    for row, columns in enumerate(patients.values()):
        chart.add("outside", len(columns), row, width - len(columns), 1)
        for night in columns.itertuples():
            if night.status == FULL:
                chart.add(_level(night.coughs_per_hour), night.Index, row, 1, 1)
            elif night.status in (PARTIAL, _GAP):
                chart.add(night.status, night.Index, row, 1, 1)
    others = {PARTIAL: "partial night", **_UNHEARD, "outside": "after the last night"}
    chart.legend = _LEVELS | others | _gap_legend(chart)
    return chart
