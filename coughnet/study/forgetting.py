"""Remove all that a study's folder holds of one patient.

The other patients' rows stay as they are, so this needs neither recordings nor a model. The index
changes last, so that a run that is cut off can be repeated.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coughnet.common.errors import InputError, suggestion
from coughnet.common.files import read_result_table, remove, write_csv, write_text
from coughnet.common.runs import RunFolder, read_summary
from coughnet.formats.ids import folded
from coughnet.formats.paths import SNIPPETS_TABLE, local_path
from coughnet.formats.recordings import SUMMARY_AUDIO
from coughnet.study import upgrade
from coughnet.study.activations import ACTIVATIONS_FILE, summary_minutes
from coughnet.study.corrections import CORRECTIONS, track_file
from coughnet.study.counting import foreign_files
from coughnet.study.files import SNIPPETS, is_snippet
from coughnet.study.findings import FINDINGS, SIGNATURE
from coughnet.study.index import FileRecord, StudyIndex
from coughnet.study.snippets import ASKED, asked_snippets
from coughnet.study.tables import table_totals
from coughnet.study.timeline import COUNTS, WHOSE_COUNTS

_PAGES = (".html", ".png", ".svg")


@dataclass(frozen=True)
class Forgotten:
    """What was done for one patient.

    Attributes:
        removed: How many files of each kind, and how many rows of tables.
        recordings: Their audio files that still exist, which coughnet never deletes.
        shared: The names of their recordings that are also another patient's, whose files stay.
        unknown: The files in the folder that no count wrote.
        summary: The count's summary without them. None if it had none, or no one is left.
    """

    removed: dict[str, int]
    recordings: list[str]
    shared: list[str]
    unknown: list[str]
    summary: dict[str, Any] | None


def forget_patient(run: RunFolder, patient: str) -> Forgotten:
    """Remove the patient from a count's locked folder, with the pages that showed them."""
    folder, index = run.path, upgrade.open_index(run.path)
    if upgrade.predates_findings(folder):
        raise InputError(
            f"{folder} is from a release that did not note whose each file is. Delete the folder, "
            "and count the other patients again."
        )
    owners = [(record.content, record.patient) for record in index.records]
    owners += index.unlisted.items()
    theirs = {content for content, who in owners if folded(who) == folded(patient)}
    if not theirs or not folded(patient):
        known = {who for _, who in owners if who}
        raise InputError(f"{folder} has no patient '{patient}'. {suggestion(patient, known)}")
    others = {content for content, who in owners if folded(who) != folded(patient)}
    records = [record for record in index.records if folded(record.patient) == folded(patient)]
    contents = theirs - others
    files = _files_of(index, contents)
    words = {patient, *(word for r in records for word in (r.patient, r.name, r.path) if word)}
    words |= {file.name for file in files["track"]}

    index.save()  # An older study may know its patients only from the tables.
    pages = [folder / name for name in run.outputs if name.endswith(_PAGES)]
    for file in [*pages, *folder.rglob(".partial-*"), *(f for fs in files.values() for f in fs)]:
        remove(file)
    if asked := asked_snippets(folder):
        rest = (name for name in asked if name.partition("-")[0] not in contents)
        write_text(folder / SNIPPETS / ASKED, "".join(f"{name}\n" for name in rest))
    tables = [folder / name for name in run.outputs if name.endswith(".csv")]
    rows = sum(_drop_rows(table, patient, records) for table in tables if table.exists())
    summary = _summary_without(folder, words) if run.finished else None
    if summary is None:
        run.reopen()
    else:
        run.finish(summary)
    _drop_from_index(index, patient, contents)

    audio = (local_path(record.path, folder).resolve() for record in records)
    own = {*run.outputs, CORRECTIONS}
    unknown = [*(f for f in folder.glob("[!.]*") if f.name not in own), *foreign_files(index)]
    return Forgotten(
        {kind: len(each) for kind, each in files.items()} | {"table row": rows},
        sorted({str(file) for file in audio if file.is_file()}),
        [record.name for record in records if record.content in others],
        sorted(map(str, unknown)),
        summary,
    )


def _files_of(index: StudyIndex, contents: Collection[str]) -> dict[str, list[Path]]:
    """The files that describe these recordings, or were cut from them, by their kind."""

    def named_for_them(pattern: str) -> Iterator[Path]:
        return (f for f in index.folder.glob(pattern) if f.stem.partition("-")[0] in contents)

    folder = index.folder
    stems = [stem for stem, track in index.tracks.items() if track.content in contents]
    # A damaged file of findings no longer says what it is of, but its record does.
    described = {folder / FINDINGS / f"{r.findings}.npz": r.content for r in index.records}
    described |= {each.file: each.content for each in upgrade.open_findings(folder)}
    files = {
        "findings file": [file for file, content in described.items() if content in contents],
        "signature": list(named_for_them(f"{FINDINGS}/*{SIGNATURE}")),
        "track": [track_file(folder, stem) for stem in stems],
        "correction": list(named_for_them(f"{CORRECTIONS}/**/*.txt")),
        "snippet": list(filter(is_snippet, named_for_them(f"{SNIPPETS}/*.wav"))),
        "summary audio file": [folder / SUMMARY_AUDIO / f"{stem}.wav" for stem in stems],
    }
    return {kind: [file for file in each if file.exists()] for kind, each in files.items()}


def _drop_rows(path: Path, patient: str, records: Collection[FileRecord]) -> int:
    """Write a table without the patient's rows, and return how many those were."""
    table = read_result_table(path)
    if path.name == ACTIVATIONS_FILE:
        theirs = table["path"].isin([record.name for record in records])
    else:
        theirs = table["patient"].map(folded) == folded(patient)
    write_csv(path, table[~theirs])
    return int(theirs.sum())


def _summary_without(folder: Path, words: Collection[str]) -> dict[str, Any] | None:
    """The summary for the tables as they are now, without any notice that has one of the words."""
    numbers = ["hours", "gate_events", *COUNTS, *WHOSE_COUNTS]
    recordings = read_result_table(folder / "recordings.csv", (), ["corrected", "deleted"], numbers)
    if not len(recordings):
        return None
    nights = read_result_table(folder / "nights.csv")
    totals = table_totals(recordings, nights, read_result_table(folder / "bouts.csv", ["peak_db"]))
    totals |= {"newly_counted": 0, "summary_minutes": summary_minutes(totals["coughs"])}
    if (folder / SNIPPETS_TABLE).exists():
        totals["snippets"] = sum(map(is_snippet, folder.glob(f"{SNIPPETS}/*.wav")))
    whole_words = rf"(?<![a-z0-9])({'|'.join(map(re.escape, words))})(?![a-z0-9])"
    named = re.compile(whole_words, re.IGNORECASE).search
    return {
        key: [line for line in value if not named(line)]
        if isinstance(value, list)
        else totals.get(key, value)
        for key, value in read_summary(folder, ["count"]).items()
    }


def _drop_from_index(index: StudyIndex, patient: str, contents: Collection[str]) -> None:
    index.records = [r for r in index.records if folded(r.patient) != folded(patient)]
    index.unlisted = {c: who for c, who in index.unlisted.items() if folded(who) != folded(patient)}
    index.tracks = {stem: t for stem, t in index.tracks.items() if t.content not in contents}
    index.contents = {key: c for key, c in index.contents.items() if c not in contents}
    if not index.records:  # Even the checkpoint's path may have their id.
        index.flags = {}
    elif folded(index.flags.get("patient", "")) == folded(patient):
        del index.flags["patient"]
    index.save()
