"""The review page, and the report on what its random sample shows."""

import base64
from pathlib import Path

import numpy as np
import pandas as pd

from coughnet.common.files import write_text
from coughnet.common.hashing import digest
from coughnet.report import page
from coughnet.reviewing.estimation import Estimate
from coughnet.reviewing.review import Review


def write_review_page(path: Path, review: Review) -> None:
    """Write the page. It hides the model's suggestion and any label, as they would sway."""
    items, clips, sheet = review.items, review.clips, review.sheet
    data = {
        # Under this the browser keeps the answers. Another folder may be another listener's.
        "id": digest(list(items["item"]), path.resolve()),
        "lines": sheet.lines,
        "items": [
            {
                "id": row.item,
                "patient": row.patient,
                "file": Path(row.path).name,
                "start": row.start,
            }
            | {"line": line, "before": before, "after": after}
            | {"wav": base64.b64encode(clip).decode()}
            for row, clip, (line, before, after) in zip(
                items.itertuples(), clips, sheet.slots, strict=True
            )
        ],
    }
    write_text(path, page.render("review.html", data=data))


def with_intervals(estimates: pd.DataFrame) -> pd.DataFrame:
    """The table of estimates as a reader wants it, with each interval beside its value."""

    def texts(name: str, digits: int) -> list[str]:
        values = estimates[[name, f"{name}_low", f"{name}_high"]].to_numpy(float).tolist()
        return [_with_interval(value, low, high, digits) for value, low, high in values]

    counts = estimates.filter(["missed", "wrongly_left_out", "partner_counted", "never_scored"])
    answered = estimates.filter(like="heard_").sum(axis=1) > 0
    return estimates[["patient", "counted"]].assign(
        corrected=np.where(answered, texts("corrected", 0), "no answers"),
        precision=texts("precision", 2),
        **{name: texts(name, 0) for name in counts},
    )


def _with_interval(value: float, low: float, high: float, digits: int) -> str:
    if np.isnan(low):
        return "–"
    interval = f"{low:.{digits}f} to {high:.{digits}f}"
    return interval if np.isnan(value) else f"{value:.{digits}f} ({interval})"


def write_estimate_report(folder: Path, estimate: Estimate) -> None:
    estimates, kinds = estimate.table, ("counted", "left_out", "rejected", "unscored")
    groups = [f"{part}{name}" for name in kinds for part in ("", "heard_")]
    whose = (
        " 'Wrongly left out' are the patient's coughs that were given to the partner, and "
        "'partner counted' are the partner's in the patient's count. 'Corrected' allows for both."
    )
    unscored = (
        " 'Never scored' are the coughs among the unscored sounds: the half seconds of sound in "
        "which the model proposed none."
    )
    blocks = [
        *map(page.notice, estimate.notices),
        page.table(
            with_intervals(estimates),
            "'Corrected' is the estimate of the patient's true count. Precision is the share of "
            "the counted sounds that are coughs, not counting a partner's. 'Missed' is the number "
            "of the patient's coughs that the model scored but rejected. The 95% intervals are in "
            "brackets. With too few answers for an estimate, there is only an interval, or a dash."
            + (whose if "left_out" in estimates else "")
            + (unscored if "unscored" in estimates else ""),
        ),
        page.heading("What this cannot show"),
        *map(page.paragraph, estimate.summary["limits"]),
        page.heading("The random sample"),
        page.table(
            estimates.filter(["patient", *groups, "partner", "unsure"]),
            "Unsure answers widen the intervals. To narrow them, review more items per patient, "
            "or raise --random-share.",
        ),
    ]
    page.write_page(folder / "report.html", "Precision and corrected counts", blocks)
