"""den Brinker et al.'s Figures 3 and 4: the events in each home, and the specificity they need."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from coughnet.common.runs import read_result_table
from coughnet.formats.event_counts import NIGHT_HOURS
from coughnet.metrics.operating import FALSE_COUGHS_PER_NIGHT
from coughnet.report import page
from coughnet.report.figures import new_figure
from coughnet.study.results import REQUIREMENTS, SPECIFICITIES


def requirement_curves(patients: pd.DataFrame) -> Figure:
    """From a row per patient with `events_per_night` and `required_specificity`."""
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


def requirements_section(folder: Path, summary: dict[str, Any]) -> list[page.Block]:
    """Nothing for ISA, which uses no gate."""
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
            f"false coughs in {NIGHT_HOURS} hours. These figures describe the homes, not the "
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
