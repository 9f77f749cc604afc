"""Open a source of labelled audio as snippets, whether it is a manifest or a corpus."""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from coughnet.audio.decode import AudioError
from coughnet.audio.folders import list_folder
from coughnet.audio.stream import stream
from coughnet.common.cache import cached
from coughnet.common.config import Extra
from coughnet.common.errors import InputError, grouped, listed
from coughnet.common.files import StrPath, write_csv
from coughnet.common.hashing import digest, file_fingerprint
from coughnet.corpora import find_snippets
from coughnet.corpora.cutting import Options
from coughnet.corpora.references import read_reference
from coughnet.data.cohort import Cohort, open_cohort
from coughnet.formats.ids import folded
from coughnet.formats.labels.vocabulary import Track
from coughnet.formats.paths import ID_PREFIX, audio_id_of
from coughnet.formats.recordings import Recording, read_recordings
from coughnet.formats.tables import read_table

_RECIPE_REVISION = 4  # Raise it when `prepare` cuts differently, so that cached cuts are dropped.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """A manifest's or a corpus's snippets, and how much of their files the labels speak for.

    Attributes:
        labelled: `snippet` if only those seconds, `clip` if each file has one class throughout,
            and `recording` if each file has a label track.
        recordings: Those files with their tracks, including any that gave no snippet.
    """

    cohort: Cohort
    labelled: Literal["snippet", "clip", "recording"] = "snippet"
    recordings: Sequence[Recording] = ()

    @cached_property
    def tracks(self) -> list[tuple[Recording, Track]]:
        return [(each, read_reference(each)) for each in self.recordings if each.labels]

    def identity(self) -> str:
        """A fingerprint of all that training and testing depend on."""
        tracks = [
            [(event.start, event.end) for event in events]
            for _, track in self.tracks
            for events in (track.coughs, track.partner, *filter(None, [track.unknown]))
        ]
        return digest(self.cohort.identity(), tracks) if tracks else self.cohort.identity()


def open_manifest(path: StrPath, skip_bad: bool = False) -> Source:
    """A snippet manifest, or a recordings manifest with label tracks."""
    return open_source(Extra(source=Path(path)), skip_bad)


def open_source(extra: Extra, skip_bad: bool = False) -> Source:
    """Open a manifest or a corpus, less the patients that it is to be `without`.

    `extra` says where and how. The main manifest is opened as an `Extra` too.
    """
    if extra.layout == "labelled" and extra.source.is_dir():
        source = Source(_prepared(extra, _files_below(extra.source)))
    elif extra.layout not in (None, "labelled"):
        source = Source(_prepared(extra, _files_below(extra.source)), "clip")
    elif extra.layout == "labelled" or lists_recordings(extra.source):
        source = _with_tracks(extra.model_copy(update={"layout": "labelled"}), skip_bad)
    else:
        source = Source(open_cohort(extra.source, skip_bad))
    tables = (read_table(manifest, ["patient"]) for manifest in extra.without)
    if banned := {folded(patient) for table in tables for patient in table["patient"]}:
        kept = [folded(patient) not in banned for patient in source.cohort.rows["patient"]]
        source = replace(source, cohort=source.cohort.take(np.flatnonzero(kept)))
        source.cohort.require_snippets()
    if extra.id_prefix:
        rows = source.cohort.rows
        rows = rows.assign(patient=rows["patient"].map(lambda name: extra.id_prefix + name))
        source = replace(source, cohort=replace(source.cohort, rows=rows))
    return source


def lists_recordings(manifest: Path) -> bool:
    """Whether a table has the column `labels` of a recordings manifest, and no `label`."""
    with suppress(InputError):
        return "label" not in read_table(manifest, ["labels"], ["label"])
    return False


def _files_below(folder: Path) -> list[Path]:
    found = list_folder(folder)
    return found.audio + found.documents


def _prepared(extra: Extra, files: Sequence[Path]) -> Cohort:
    """The snippets that `prepare` would cut, kept in the cache until one of `files` changes."""
    options = Options(extra.label, extra.licences, extra.folds, training_only=True)
    options = replace(options, others_per_clip=extra.others_per_clip)

    def write(path: Path) -> None:
        assert extra.layout is not None
        found = find_snippets(extra.layout, extra.source, options)
        if found.skipped:
            heading = f"Passed over in {extra.source} (`coughnet prepare` lists them all):"
            _log.info(listed(heading, grouped(found.skipped)))
        write_csv(path, found.table(path.parent))

    readable = (file for file in files if file.is_file() and os.access(file, os.R_OK))
    state = [(file.absolute(), file_fingerprint(file)) for file in readable]
    described = extra.model_dump(exclude={"copies", "weight", "without", "id_prefix"})
    name = digest(_RECIPE_REVISION, described, state)
    return cached(f"corpus-{name}.csv", write, open_cohort)


def _with_tracks(extra: Extra, skip_bad: bool) -> Source:
    """The snippets of a recordings manifest, together with its recordings."""
    recordings = read_recordings(extra.source, need_labels=True)
    _require_same_audio(recordings, extra.source)
    files = [file for each in recordings for file in (each.file, each.labels) if file]
    cohort = _prepared(extra, [extra.source, *files])
    names = {recording.file.resolve(): recording.name for recording in recordings}
    resolved = {file: Path(file).resolve() for file in cohort.rows["file"].unique()}
    cut, usable, skipped = set(resolved.values()), [], []
    for recording in recordings:
        if recording.file.resolve() not in cut and (problem := _why_unusable(recording)):
            skipped.append(f"{recording.name} {problem}")
        else:
            usable.append(recording)
    if skipped and not skip_bad:
        cure = "Mend these rows, or add --skip-bad to go on without them."
        raise InputError(listed(f"Some recordings of {extra.source} are unusable:", skipped, cure))
    if skipped:
        _log.warning(listed(f"Going on without these recordings of {extra.source}:", skipped))
    table = cohort.table.assign(path=[names[resolved[file]] for file in cohort.rows["file"]])
    table = table.drop(columns="phases", errors="ignore")  # Its paths start in the cache.
    cohort = replace(cohort, path=extra.source, table=table, skipped=skipped)
    return Source(cohort, "recording", usable)


def _require_same_audio(recordings: Sequence[Recording], table: Path) -> None:
    """Refuse a count's table if a file no longer holds the audio that its track describes."""
    if replaced := [
        f"{each.name} holds other audio than {each.labels} describes"
        for each in recordings
        if each.audio_id.startswith(ID_PREFIX)
        and audio_id_of(each.file) not in (None, each.audio_id)
    ]:
        cure = "Count again, and take the rows from the new recordings.csv."
        raise InputError(listed(f"{table} is out of date:", replaced, cure))


def _why_unusable(recording: Recording) -> str:
    """Why a recording gave no snippet; empty if it is merely silent."""
    if recording.labels is None:
        return "has no label file"
    try:
        for _ in stream(recording.file, 8000):
            pass
    except AudioError as error:
        return error.reason
    return ""
