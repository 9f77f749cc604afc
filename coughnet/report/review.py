"""The review page, and the report on what its random sample shows."""

import base64
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from coughnet.common.files import digest, write_text
from coughnet.report import page
from coughnet.reviewing.answers import Sheet


def write_review_page(
    path: Path, items: pd.DataFrame, clips: Sequence[bytes], sheet: Sheet
) -> None:
    """The page shows neither the model's suggestion nor an earlier label, which would sway."""
    data = {
        "id": digest(list(items["item"])),
        "lines": sheet.lines,
        "items": [
            {"patient": row.patient, "file": Path(row.path).name, "start": row.start}
            | {"line": line, "before": before, "after": after}
            | {"wav": base64.b64encode(clip).decode()}
            for row, clip, (line, before, after) in zip(
                items[["patient", "path", "start"]].itertuples(), clips, sheet.slots, strict=True
            )
        ],
    }
    write_text(path, page.render("review.html", data=data))


def with_intervals(estimates: pd.DataFrame) -> pd.DataFrame:
    """The table of estimates as a reader wants it, with each interval beside its figure."""

    def texts(name: str, digits: int) -> list[str]:
        values = estimates[[name, f"{name}_low", f"{name}_high"]].to_numpy(float).tolist()
        return ["{} ({} to {})".format(*(page.cell(v, digits) for v in row)) for row in values]

    return estimates[["patient", "counted"]].assign(
        precision=texts("precision", 2), corrected=texts("corrected", 0), missed=texts("missed", 0)
    )


def write_estimate_report(folder: Path, estimates: pd.DataFrame, limits: Sequence[str]) -> None:
    sample = ["counted", "heard_counted", "rejected", "heard_rejected", "partner", "unsure"]
    blocks = [
        page.table(
            with_intervals(estimates),
            "The 95% intervals are in brackets. Precision is the share of the counted sounds "
            "that are coughs, not counting a partner's. 'Missed' is the number of the patient's "
            "coughs that the model rejected, and 'corrected' is the number among both the "
            "counted and the rejected sounds. A dash means that too few sounds were answered.",
        ),
        page.heading("What this cannot show"),
        *map(page.paragraph, limits),
        page.heading("The random sample"),
        page.table(
            estimates[["patient", *sample]],
            "Unsure answers widen the intervals. To narrow them, review more items per patient, "
            "or raise --random-share.",
        ),
    ]
    page.write_page(folder / "report.html", "Precision and corrected counts", blocks)
