"""What a count could not decide or had to leave out, as lists of sentences in its summary."""

from collections.abc import Iterator, Mapping
from typing import Any

from coughnet.common.errors import examples, listed

Notices = dict[str, list[str]]
"""Lines for the user, under the keys of `HEADINGS`."""

HEADINGS = {
    "no_longer_given": (
        "These recordings were counted before but not given now, so the tables leave them out:",
        "Their findings and tracks are kept, and are used again when their audio comes back.",
    ),
    "replaced": (
        "These files hold other audio than before, and their earlier audio is not given now:",
        "If a recorder has used a name twice, copy each card into a subfolder of its own.",
    ),
    "refiled": (
        "These recordings now belong to another patient:",
        "If you did not mean that, a card may not have been wiped. Move the file to the right "
        "patient and count again. In a folder that keeps snippets, deleting it would leave its "
        "night with the wrong one.",
    ),
    "same_audio": (
        "These files hold the same audio, and each is counted:",
        "A card may have been copied twice, or not wiped. Keep each recording in one place.",
    ),
    "copies": (
        "These files have no start time and hold audio that is counted already, so they are left "
        "out:",
        "",
    ),
    "new_models": (
        "These patients have another model than before, which now gives all their counts:",
        "Their corrections are kept. A review of the earlier counts does not describe these.",
    ),
    "unused_models": (
        "These personal models are of no patient in the study:",
        "A model belongs to the patient that `finetune` was given, or else to the one that its "
        "file or folder is named after.",
    ),
    "track_notes": ("Check these corrected tracks:", ""),
    "misplaced_tracks": (
        "These corrections are used, but may have been made for another recording:",
        "The column 'labels' of recordings.csv gives each recording's track.",
    ),
    "unused_tracks": (
        "These label files are not used:",
        "Save a correction under the name that the column 'labels' of recordings.csv gives for "
        "its recording.",
    ),
    "uncounted_labels": (
        "Some labels in the corrected tracks are not counted:",
        "Only a label 'cough' within the recording counts as the patient's cough.",
    ),
    "muted": (
        "These recordings hold digital silence, which does not count as recorded time:",
        "A phone may mute its microphone when the screen goes off or a call comes in.",
    ),
    "silent_nights": (
        "These nights have no sound at all, and so no count:",
        "Check the microphone. If the recorder writes a file for each input, give only the "
        "microphone's.",
    ),
    "suspect_nights": (
        "In these nights the sounds stop for hours, or are far fewer than usual, so they have no "
        "count:",
        "The microphone may have failed or been covered, or the patient slept elsewhere. "
        "recordings.csv and hourly.csv have the coughs that were heard.",
    ),
    "without_snippets": (
        "These nights keep no snippet, and their recordings are gone:",
        "They stay in the tables, but cannot be reviewed until you put the recordings back and "
        "count again.",
    ),
    "untimed": (
        "These recordings have no start time, and so belong to no night:",
        "Give their names' pattern, as in --recorded-at '%d-%m-%Y_%H%M', or list them in a "
        "manifest with recorded_at.",
    ),
    "overlapping": (
        "These recordings overlap. The nightly counts use the earlier file for the shared time:",
        "Look for a copy, a wrong clock, or two patients' files under one id.",
    ),
    "doubtful_times": ("Check these start times:", ""),
}
"""The heading and the cure for each list."""
UTC_WARNING = (
    "Some start times are in UTC, so their hours and nights are too. Give --timezone to have them "
    "in the patients' own time."
)


def warnings(summary: Mapping[str, Any], most: int | None = None) -> Iterator[str]:
    """A warning for each kind of notice in a summary, with all its lines or the first `most`."""
    if summary.get("times_in_utc"):
        yield UTC_WARNING
    if patients := summary.get("other_homes"):
        yield (
            "The checkpoint tells one patient's coughs from their partner's, but it counted "
            f"{examples(patients)}. In any other home it leaves out some of the patient's coughs "
            "as a partner's. Give --checkpoint a folder with each patient's own model, or, if "
            "all these files are that one patient's, give their id with --patient."
        )
    for name, (heading, cure) in HEADINGS.items():
        if lines := summary.get(name):
            more = len(lines) - len(lines[:most])
            yield listed(
                heading, lines[:most], f"summary.json lists {more:,} more." if more else cure
            )


def snippet_lines(summary: Mapping[str, Any]) -> Iterator[str]:
    """Sentences that tell the user which audio a folder with kept snippets holds."""
    if summary["keep_snippets"] is not None:
        yield (
            f"The folder keeps {summary['keep_snippets']} one-second snippet(s) of each night, "
            f"{summary['snippets']:,} in all, in snippets/. Beyond that it holds times, scores, "
            "levels and signatures, and audio only if you use --clips or --method isa."
        )
        if summary.get("untimed_snippets"):
            yield (
                "Recordings without a start time share that number: a patient gets it once for "
                "each session, or else for each 24 hours of audio."
            )
        yield (
            "Recordings that you delete stay in the tables, marked so "
            f"({summary['deleted_recordings']:,} so far). coughnet never deletes one itself."
        )
