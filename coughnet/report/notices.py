"""Warnings that belong on top of any page, from a run's summary."""

from typing import Any

from coughnet.common.errors import listed
from coughnet.report.page import Block, notice

_LISTS = {
    "seen_in_training": "The model was trained on these patients, so their figures are optimistic:",
    "not_left_out": "The starting weights were trained on these patients, so they get no figures:",
    "one_class_patients": "These patients have only one class, and so no AUC:",
    "skipped": "Left out because they could not be used:",
    "passed_over": "Passed over in the folders:",
    "mended": "These files are faulty, but could be read:",
}


def notices(summary: dict[str, Any]) -> list[Block]:
    return [notice(text) for text in caveats(summary)]


def caveats(summary: dict[str, Any]) -> list[str]:
    found = [listed(text, summary[name]) for name, text in _LISTS.items() if summary.get(name)]
    if summary.get("training_data") == "unknown":
        found.append(
            "Some of the model's training data is unknown. If these patients were among it, their "
            "figures are optimistic."
        )
    if summary.get("simulated"):
        found.append("The audio is simulated. These figures say nothing about real patients.")
    if summary.get("complete") is False:
        found.append("Only some folds have run. The same command without --patients runs the rest.")
    if summary.get("fold_by") == "snippet":
        found.append(
            "The test snippets are a random draw, so each patient is also in training. Use these "
            "figures to choose between models, not to judge a model for a new patient."
        )
    return found
