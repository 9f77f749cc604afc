"""One run of `count`: see what has changed, count what is new, and derive the tables."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from coughnet.audio.decode import AudioError
from coughnet.audio.folders import list_folder
from coughnet.common.config import Compute
from coughnet.common.errors import InputError, examples, grouped, listed
from coughnet.common.files import relative, remove, safe_name, shipped
from coughnet.common.hashing import digest
from coughnet.common.progress import track_jobs
from coughnet.common.runs import RunFolder
from coughnet.compute.plans import Plan
from coughnet.formats.recordings import SUMMARY_AUDIO, Recording, gather_recordings
from coughnet.formats.start_times.zones import Zones
from coughnet.models.paths import checkpoint_path
from coughnet.study import upgrade
from coughnet.study.corrections import (
    LABELS,
    Corrections,
    borrow_corrections,
    inherit_corrections,
    saved_elsewhere,
    stray_tracks,
    track_file,
    write_tracks,
)
from coughnet.study.detectors import Detector, DetectorOptions, Detectors, require_same_outputs
from coughnet.study.files import (
    SNIPPETS,
    CountedFile,
    StudyFile,
    add_signatures,
    is_snippet,
    needing_signatures,
    study_files,
    superseded,
    update_records,
    without_copies,
)
from coughnet.study.findings import FINDINGS, SIGNATURE, START, StoredFindings, write_findings
from coughnet.study.index import StudyIndex
from coughnet.study.job import (
    CountJob,
    count_recording,
    plan_count,
    write_summary_audio,
)
from coughnet.study.notices import HEADINGS, Notices, warnings
from coughnet.study.snippets import ASKED, asked_snippets
from coughnet.study.tables import write_tables

_CURE = "Choose another --out, or add --overwrite to replace it."

_log = logging.getLogger(__name__)


def study_flags(run: RunFolder, sources: Sequence[Path], given: dict[str, Any]) -> dict[str, Any]:
    """The flags that are given, and the study's earlier values for those that are None.

    An empty text takes a flag back. A patient, or one file's start time, is said of certain
    recordings, and so holds only while the same sources are given.
    """
    earlier = {} if run.overwrite else upgrade.open_index(run.path).flags
    places = digest(sorted(relative(source, run.path) for source in sources))  # They may hold ids.
    if earlier.pop("sources", places) != places:
        earlier.pop("patient", None)
        if "%" not in (when := earlier.get("recorded_at", "auto")) and when.lower() != "auto":
            del earlier["recorded_at"]
    if stored := earlier.get("checkpoint"):
        earlier["checkpoint"] = os.path.normpath(run.path.resolve() / stored)
    earlier = {name: value for name, value in earlier.items() if given[name] is None}
    if earlier:
        flags = (f"--{name.replace('_', '-')} {value}" for name, value in earlier.items())
        _log.info("As in this study's earlier counts: %s.", ", ".join(flags))
    now = {name: value for name, value in given.items() if value not in (None, "")}
    return earlier | now | {"sources": places}


def _to_store(flags: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A checkpoint moves with the folder. A shipped one is found again by its findings."""
    path = checkpoint_path(flags.get("checkpoint"))
    rest = {name: value for name, value in flags.items() if name != "checkpoint"}
    is_shipped = path.resolve().parent == shipped("checkpoints").resolve()
    return rest if is_shipped else rest | {"checkpoint": relative(path, folder)}


def foreign_files(index: StudyIndex) -> list[Path]:
    """What no count wrote, in the study's folders of tracks, findings and audio."""

    def files(name: str) -> list[Path]:
        return sorted(index.folder.glob(f"{name}/[!.]*"))

    return [
        *stray_tracks(index),
        *(file for file in files(FINDINGS) if file.suffix not in (".npz", SIGNATURE)),
        *(file for file in files(SNIPPETS) if not is_snippet(file) and file.name != ASKED),
        *(f for f in files(SUMMARY_AUDIO) if f.name.removesuffix(".wav") not in index.tracks),
    ]


def gather(
    folder: Path, sources: Sequence[Path], patient: str | None, recorded_at: str | None
) -> tuple[list[Recording], list[str]]:
    """The recordings in the sources, and a line for each file that was passed over.

    The sources may be folders without any audio, if the study in `folder` keeps snippets.
    """
    passed_over: list[str] = []
    try:
        return gather_recordings(sources, patient, recorded_at, passed_over), passed_over
    except InputError:
        keeps_snippets = upgrade.open_index(folder).keep_snippets is not None
        if keeps_snippets and all(s.is_dir() and not list_folder(s).audio for s in sources):
            return [], passed_over
        raise


class CountRun:
    """One run of `count` in a folder, which must stay locked while this object is in use.

    A run may be cut off at any point, and the next one finishes its work.

    Attributes:
        flags: What `study_flags` gave, for the study to remember.
        findings: All that the folder holds, by content hash and detector id.
        skipped: A line for each recording that could not be counted.
        to_sign: The hashes of the recordings that need a signature.
    """

    def __init__(
        self,
        run: RunFolder,
        options: DetectorOptions,
        zones: Zones,
        keep_snippets: int | None,
        flags: dict[str, Any],
    ) -> None:
        self.flags = flags
        self.run, self.options, self.zones, self.folder = run, options, zones, run.path
        self.notices: Notices = {name: [] for name in HEADINGS}
        self.skipped: list[str] = []
        self.newly_counted: set[str] = set()
        self.to_sign: set[str] = set()
        self.writing = False
        self.index = upgrade.open_index(self.folder)
        self.corrections = Corrections(self.index, self.notices)
        if run.overwrite:
            self._require_nothing_lost()
            self.index = StudyIndex(self.folder, contents=self.index.contents)
            self.corrections.index = self.index
        self.corrections.collect()
        self.findings: dict[tuple[str, str], StoredFindings] = {}
        if keep_snippets is not None:
            self.index.keep_snippets = keep_snippets

    def count(
        self,
        recordings: Sequence[Recording],
        compute: Compute,
        workers: int | None,
        ray: str | None,
    ) -> dict[str, Any]:
        """Count the recordings that are new, write the tables for all, and return the summary."""
        files, self.skipped = study_files(self.index, recordings)
        if not files:
            raise self._nothing_read()
        detectors = self._choose_detectors(files)
        self.index.flags = _to_store(self.flags, self.folder)
        self.to_sign = needing_signatures(files, self.index.keep_snippets is not None)
        borrowed = borrow_corrections(self.corrections, files)
        pairs = [(file, detectors.by_patient[file.recording.patient]) for file in files]
        counted, device = self._count_files(pairs, compute, workers, ray)
        dropped = superseded(counted)
        counted = [file for file in counted if file.content not in dropped]
        if not counted:
            raise self._nothing_read()
        self._begin_writing()
        borrowed = inherit_corrections(self.corrections, self.findings.values(), counted) | borrowed
        self.notices |= update_records(self.index, counted, dropped, self.corrections.texts)
        counted = list(self._with_tracks(counted, borrowed))
        self.notices["unused_tracks"] += saved_elsewhere(self.folder, counted)
        # Less those that stay in the tables, these are the files whose snippets may go.
        replaced = {r.content for r in self.index.records if r.current or not r.kept}
        add_signatures(counted, self.to_sign)
        counted, self.notices["copies"] = without_copies(counted)
        replaced -= {file.content for file in counted}
        totals = write_tables(self.folder, counted, self.zones, self.index.keep_snippets, replaced)
        summary = self.notices | detectors.summary | totals | device
        self._warn(summary, counted)
        return summary | {
            "newly_counted": sum(file.content in self.newly_counted for file in counted),
            "mended": [f"{f.recording.name} {text}" for f in counted for text in f.findings.faults],
            "skipped": sorted(self.skipped),
        }

    def _require_nothing_lost(self) -> None:
        """Refuse to overwrite a person's files, a reviewed snippet, or a night without audio."""
        edited = [file for tracks in self.corrections.in_tracks().values() for file in tracks]
        if not upgrade.predates_findings(self.folder):  # Else `RunFolder` has checked the tracks.
            edited += foreign_files(self.index)
        if edited:
            names = examples([file.relative_to(self.folder).as_posix() for file in sorted(edited)])
            raise InputError(
                f"{self.folder} holds {names}, which you added or corrected. Choose another "
                "--out, or move that away."
            )
        if any((self.folder / SNIPPETS / name).exists() for name in asked_snippets(self.folder)):
            raise InputError(
                f"{self.folder} holds snippets that a review has asked about, and its answers need "
                "them. Choose another --out."
            )
        if gone := [each.name for each in self.index.records if self.index.is_deleted(each)]:
            raise InputError(
                f"{self.folder} holds all that is left of {examples(gone)}. Choose another --out."
            )

    def _nothing_read(self) -> InputError:
        problems = sorted(self.skipped)
        return InputError(listed("No recording could be read:", problems, "Check the files."))

    def _choose_detectors(self, files: Sequence[StudyFile]) -> Detectors:
        """Open the folder's findings, and refuse other detectors than those that made them."""
        index, patients = self.index, list(dict.fromkeys(f.recording.patient for f in files))
        stored = [] if self.run.overwrite else upgrade.open_findings(self.folder)
        stored = upgrade.with_todays_ids(index, stored)
        detectors = self.options.choose(patients, {each.detector for each in stored})
        self._require_same_study(files, stored)
        audio = {file.content: file.recording.file for file in files if not file.deleted}
        upgrade.recognise_users_models(index, stored, detectors, self.options.method, audio)
        stored = upgrade.with_todays_ids(index, stored)
        ids, given = set(detectors.by_id), {file.content for file in files}
        others = [each for each in stored if each.detector not in ids]
        only_others = 0 < len(others) == len(stored)
        if detectors.personal:
            self._require_folder_of_models(detectors)
            self._note_new_models(files, stored, detectors)
        elif only_others or not all(upgrade.is_leftover(each, given) for each in others):
            raise InputError(
                f"{self.folder} holds a run with another model, method or threshold. If you give "
                "the same ones, then the checkpoint was trained again, or the model's code was "
                "edited. To go on, give the --checkpoint, --method and --operating-point that "
                "began the folder. Otherwise choose another --out, or add --overwrite to replace "
                "it."
            )
        require_same_outputs(index, detectors, {each.detector for each in stored})
        self.findings = {(each.content, each.detector): each for each in stored}
        self._require_audio_for_new_models(files, detectors)
        return detectors

    def _require_folder_of_models(self, detectors: Detectors) -> None:
        """Refuse a folder without any patient's model, unless the study has used it before."""
        given = _to_store(self.flags, self.folder).get("checkpoint")
        if not detectors.summary["own_models"] and given != self.index.flags.get("checkpoint"):
            raise InputError(
                f"{self.options.checkpoint} holds no model of these patients "
                f"({examples(list(detectors.by_patient))}). Give a checkpoint, a `lopo` folder, or "
                "a folder with a `finetune` run for each patient."
            )

    def _note_new_models(
        self, files: Sequence[StudyFile], stored: Sequence[StoredFindings], detectors: Detectors
    ) -> None:
        """Name the patients whose recordings the last count gave to another detector."""
        ids = {each.file.stem: each.detector for each in stored}
        before = {r.content: ids[r.findings] for r in self.index.records if r.findings in ids}
        lines = {
            f"{file.recording.patient}: {detector.name}"
            for file in files
            for detector in [detectors.by_patient[file.recording.patient]]
            if before.get(file.content, detector.id) != detector.id
        }
        self.notices["new_models"] = sorted(lines)

    def _require_audio_for_new_models(
        self, files: Sequence[StudyFile], detectors: Detectors
    ) -> None:
        """Refuse a model for a patient, if one of their nights can only have another's count."""
        counted = {content for content, _ in self.findings}
        lost = [
            f"{file.recording.name} (patient {file.recording.patient})"
            for file in files
            if file.deleted and file.content in counted
            if (file.content, detectors.by_patient[file.recording.patient].id) not in self.findings
        ]
        if lost:
            raise InputError(
                listed(
                    "These recordings are gone, and were counted by another model:",
                    lost,
                    "A patient's trend may not mix two models. Put the recordings back, go on "
                    "with the patient's earlier model, or count the new nights in another --out.",
                )
            )

    def _require_same_study(
        self, files: Sequence[StudyFile], stored: Sequence[StoredFindings]
    ) -> None:
        """Refuse to replace the tables of a count that has none of these recordings."""
        given = {name for file in files for name in (file.content, file.path)}
        known = {name for record in self.index.records for name in (record.content, record.path)}
        known |= {each.content for each in stored}  # The index may have been deleted.
        if self.run.finished and not self.run.overwrite and not given & known:
            raise InputError(
                f"{self.folder} holds a finished run that cannot be added to, since it has none of "
                f"the recordings given now ({examples([f.recording.name for f in files])}). {_CURE}"
            )

    def _begin_writing(self) -> None:
        """Mark the run as unfinished. This comes late, so that bad input clears no earlier run."""
        if not self.writing:
            if self.run.overwrite:
                self.run.start()
            self.run.reopen()
            self.writing = True

    def _count_files(
        self,
        pairs: Sequence[tuple[StudyFile, Detector]],
        compute: Compute,
        workers: int | None,
        ray: str | None,
    ) -> tuple[list[CountedFile], dict[str, Any]]:
        """Give each file its findings, stored or new. Also return what they were computed on."""
        todo: dict[tuple[str, str], tuple[StudyFile, Detector]] = {}
        for file, detector in pairs:
            if (file.content, detector.id) not in self.findings and not file.deleted:
                todo.setdefault((file.content, detector.id), (file, detector))
        self.index.unlisted |= {file.content: file.recording.patient for file, _ in todo.values()}
        # The shipped detector needs the least, so any other model decides where the jobs run.
        neediest = min((detector for _, detector in pairs), key=lambda each: each.by_default)
        with plan_count(neediest.finder, len(todo), compute, workers, ray) as plan:
            failures = self._count_new(list(todo.values()), plan)
        if todo:  # A person may have saved a track in the meantime.
            self.corrections.collect()
        counted = []
        for file, detector in pairs:
            if findings := self.findings.get((file.content, detector.id)):
                known = file.recording, file.path, findings, detector.threshold
                counted.append(CountedFile(*known, deleted=file.deleted, model=detector.name))
            elif not file.deleted:
                self.skipped.append(f"{file.recording.name} {failures[file.content, detector.id]}")
        return counted, asdict(plan.facts)

    def _count_new(
        self, todo: Sequence[tuple[StudyFile, Detector]], plan: Plan
    ) -> dict[tuple[str, str], str]:
        """Run the detectors over these files and store the findings. Return why some got none."""
        if todo:
            plan.announce()
        cores, failures = plan.workers.cores_each(plan.compute.threads), {}
        with track_jobs("Counting", len(todo)) as progress:
            jobs = (
                CountJob(
                    file.recording.file.absolute(),
                    detector.finder,
                    plan.compute,
                    bar,
                    cores,
                    file.content in self.to_sign,
                )
                for (file, detector), bar in zip(todo, progress, strict=True)
            )
            for number, found in plan.workers.map(count_recording, jobs):
                file, detector = todo[number]
                audio, key = file.recording.file, (file.content, detector.id)
                progress[number](1.0)
                if isinstance(found, AudioError):
                    failures[key] = found.reason
                elif not self.index.is_unchanged(audio, file.content):
                    failures[key] = "changed while it was counted; count again once it is copied"
                else:
                    if not self.writing:
                        self._begin_writing()
                        self.index.save()
                    stem = safe_name(audio.stem)
                    self.findings[key] = write_findings(self.folder, stem, *key, found)
                    self.newly_counted.add(file.content)
        return failures

    def _with_tracks(
        self, files: Sequence[CountedFile], borrowed: dict[str, bytes]
    ) -> Iterator[CountedFile]:
        """Write the label tracks and ISA's audio, and yield each file with its correction."""
        before = set(self.index.tracks)
        stems = write_tracks(self.corrections, {f.content: f.findings for f in files}, borrowed)
        for stem in before - set(stems.values()):
            remove(self.folder / SUMMARY_AUDIO / f"{stem}.wav")
        for file in files:
            stem, correction = stems[file.content], None
            if file.content in self.corrections.texts:
                correction = self.corrections.coughs(track_file(self.folder, stem), file)
            if self.options.method == "isa" and not file.deleted:
                audio = self.folder / SUMMARY_AUDIO / f"{stem}.wav"
                if not audio.exists():
                    onsets = file.findings.coughs[:, START].tolist()
                    write_summary_audio(file.recording.file, onsets, audio)
            yield replace(file, labels=f"{LABELS}/{stem}.txt", correction=correction)

    def _warn(self, summary: dict[str, Any], files: Sequence[CountedFile]) -> None:
        if self.skipped:
            _log.warning(listed("These recordings were not counted:", sorted(self.skipped)))
        new = [file for file in files if file.content in self.newly_counted]
        if faults := [(file.recording.name, text) for file in new for text in file.findings.faults]:
            _log.warning(listed("Some files are faulty, but could be read:", grouped(faults)))
        for warning in warnings(summary):
            _log.warning(warning)
