"""One run of `count`: take in what has changed, count what is new, and derive the tables."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

from coughnet.audio.decode import AudioError
from coughnet.common.config import Compute
from coughnet.common.errors import InputError, examples, grouped, listed
from coughnet.common.files import remove, safe_name
from coughnet.common.progress import watch
from coughnet.common.runs import RunFolder, read_summary
from coughnet.compute.plans import Plan, planned
from coughnet.formats.recordings import SUMMARY_AUDIO, Recording
from coughnet.formats.start_times.zones import Zones
from coughnet.study.corrections import (
    LABELS,
    Corrections,
    borrow_corrections,
    inherited,
    saved_elsewhere,
    strays,
    track_file,
    write_tracks,
)
from coughnet.study.detectors import ChosenDetector, Method
from coughnet.study.files import File, Member, identified, is_deleted, note_sightings, superseded
from coughnet.study.findings import START, read_entries, write_entry
from coughnet.study.index import Ledger
from coughnet.study.job import (
    CountJob,
    ModelMethod,
    count_recording,
    shared_model,
    write_summary_audio,
)
from coughnet.study.notices import HEADINGS, Notices, warnings
from coughnet.study.tables import write_tables

_CURE = "Choose another --out, or add --overwrite to replace it."

_log = logging.getLogger(__name__)


class CountRun:
    """Make and use it while the folder is locked. It may be cut off at any point."""

    def __init__(self, run: RunFolder, method: Method, zones: Zones, snippets: int | None) -> None:
        self.run, self.method, self.zones, self.folder = run, method, zones, run.path
        self.notices: Notices = defaultdict(list, {name: [] for name in HEADINGS})
        self.skipped: list[str] = []
        self.counted_now: set[str] = set()
        entries = read_entries(self.folder)
        self.ledger = Ledger.read(self.folder, entries)
        self.corrections, self.begun = Corrections(self.ledger, self.notices), False
        if run.overwrite:
            self._require_nothing_lost()
            entries, self.ledger = [], Ledger(self.folder, contents=self.ledger.contents)
            self.corrections.ledger = self.ledger
        self.corrections.collect()
        self.entries = {(entry.content, entry.detector): entry for entry in entries}
        if snippets is not None:
            self.ledger.keep_snippets = snippets

    def count(
        self,
        recordings: Sequence[Recording],
        compute: Compute,
        workers: int | None,
        ray: str | None,
    ) -> dict[str, Any]:
        """Count what is new, write the tables for all, and return their summary."""
        files, self.skipped = identified(self.ledger, recordings)
        if not files:
            raise self._nothing_read()
        patients = list(dict.fromkeys(file.recording.patient for file in files))
        choice = self.method.choose(patients, {mark for _, mark in self.entries})
        self._require_same_study(files, choice.foreign)
        given = [(file.recording, file.content) for file in files]
        borrowed = borrow_corrections(self.corrections, given)
        detectors = [choice.detectors[file.recording.patient] for file in files]
        keys = [(file.content, each.mark) for file, each in zip(files, detectors, strict=True)]
        new = [at for at, key in enumerate(keys) if key not in self.entries]
        todo = {keys[at]: (files[at], detectors[at]) for at in new[::-1] if not files[at].deleted}
        first = detectors[0].finder if todo else None
        model = shared_model(first) if isinstance(first, ModelMethod) else None
        with planned(compute, model, len(todo), workers, ray if todo else None, False) as plan:
            failures = self._count_new([*todo.values()][::-1], plan)
        members = []
        for file, detector, key in zip(files, detectors, keys, strict=True):
            if entry := self.entries.get(key):
                known = file.recording, file.path, entry, detector.threshold
                members.append(Member(*known, deleted=file.deleted))
            elif not file.deleted:
                self.skipped.append(f"{file.recording.name} {failures[key]}")
        dropped = superseded(members)
        members = [member for member in members if member.entry.content not in dropped]
        if not members:
            raise self._nothing_read()
        self._begin()
        if todo:  # A person may have saved a track in the meantime.
            self.corrections.collect()
        borrowed = inherited(self.corrections, self.entries.values(), members) | borrowed
        self.notices |= note_sightings(self.ledger, members, dropped, self.corrections.texts)
        members = list(self._with_tracks(members, borrowed))
        self.notices["unused_tracks"] += saved_elsewhere(self.folder, members)
        summary = write_tables(self.folder, members, self.zones, self.ledger.keep_snippets)
        summary = choice.facts | self.notices | summary | asdict(plan.facts)
        return self._told(summary, members)

    def _require_nothing_lost(self) -> None:
        theirs = [file for tracks in self.corrections.in_tracks().values() for file in tracks]
        # The first release kept no findings. `RunFolder` has checked its tracks by their hashes.
        if not self.run.finished or "newly_counted" in read_summary(self.folder, ["count"]):
            theirs += strays(self.ledger)
        if theirs:
            names = examples([file.relative_to(self.folder).as_posix() for file in sorted(theirs)])
            raise InputError(
                f"{self.folder} holds {names}, which you added or corrected. Choose another "
                "--out, or move that away."
            )
        if gone := [each.name for each in self.ledger.sightings if is_deleted(self.ledger, each)]:
            raise InputError(
                f"{self.folder} holds all that is left of {examples(gone)}. Choose another --out."
            )

    def _nothing_read(self) -> InputError:
        problems = sorted(self.skipped)
        return InputError(listed("No recording could be read:", problems, "Check the files."))

    def _require_same_study(self, files: Sequence[File], foreign: set[str]) -> None:
        """Refuse to replace another count's tables, or to mix two detectors' counts."""
        given = {name for file in files for name in (file.content, file.path)}
        known = {name for seen in self.ledger.sightings for name in (seen.content, seen.path)}
        known |= {content for content, _ in self.entries}  # The ledger may have been deleted.
        if self.run.finished and not self.run.overwrite and not given & known:
            raise InputError(
                f"{self.folder} holds a finished run that cannot be added to, since it has none of "
                f"the recordings given now ({examples([f.recording.name for f in files])}). {_CURE}"
            )
        # The first layout could come to hold a second detector's findings, which do no harm.
        others = [entry for entry in self.entries.values() if entry.detector in foreign]
        mixed = any(not entry.first_path or entry.content in given for entry in others)
        if mixed or 0 < len(others) == len(self.entries):
            raise InputError(
                f"{self.folder} holds a run with another model, method or threshold. If you give "
                "the same ones, then the checkpoint was trained again, the model's code was "
                "edited, or an upgrade has changed that code. To go on, give the --checkpoint, "
                "--method and --operating-point that began the folder. Otherwise choose another "
                "--out, or add --overwrite to replace it."
            )

    def _begin(self) -> None:
        """Only once there is something to write, so that unreadable input clears no earlier run."""
        if not self.begun:
            if self.run.overwrite:
                self.run.start()
            self.run.reopen()
            self.begun = True

    def _count_new(
        self, todo: Sequence[tuple[File, ChosenDetector]], plan: Plan
    ) -> dict[tuple[str, str], str]:
        """Store the findings of these files, and return why some got none."""
        if todo:
            plan.announce()
        cores, failures = plan.workers.cores_each(plan.compute.threads), {}
        with watch("Counting", len(todo)) as tallies:
            jobs = (
                CountJob(file.recording.file.absolute(), each.finder, plan.compute, tally, cores)
                for (file, each), tally in zip(todo, tallies, strict=True)
            )
            for number, found in plan.workers.map(count_recording, jobs):
                file, detector = todo[number]
                audio, key = file.recording.file, (file.content, detector.mark)
                tallies[number](1.0)
                if isinstance(found, AudioError):
                    failures[key] = found.reason
                elif not self.ledger.holds(audio, file.content):
                    failures[key] = "changed while it was counted; count again once it is copied"
                else:
                    if not self.begun:
                        self._begin()
                        self.ledger.save()
                    self.entries[key] = write_entry(self.folder, safe_name(audio.stem), *key, found)
                    self.counted_now.add(file.content)
        return failures

    def _with_tracks(
        self, members: Sequence[Member], borrowed: dict[str, bytes]
    ) -> Iterator[Member]:
        entries, before = {m.entry.content: m.entry for m in members}, set(self.ledger.tracks)
        stems = write_tracks(self.corrections, entries, borrowed)
        for stem in before - set(stems.values()):
            remove(self.folder / SUMMARY_AUDIO / f"{stem}.wav")
        for member in members:
            recording, entry, correction = member.recording, member.entry, None
            stem = stems[entry.content]
            if entry.content in self.corrections.texts:
                correction = self.corrections.coughs(
                    track_file(self.folder, stem), recording, entry
                )
            if self.method.name == "isa" and not member.deleted:
                audio = self.folder / SUMMARY_AUDIO / f"{stem}.wav"
                if not audio.exists():
                    write_summary_audio(recording.file, entry.coughs[:, START].tolist(), audio)
            yield replace(member, labels=f"{LABELS}/{stem}.txt", correction=correction)

    def _told(self, summary: dict[str, Any], members: Sequence[Member]) -> dict[str, Any]:
        """Warn of all that a user should know, and add the rest of it to the summary."""
        if skipped := sorted(self.skipped):
            _log.warning(listed("These recordings were not counted:", skipped))
        faults = [(m, fault) for m in members for fault in m.entry.faults]
        if new := [(m.recording.name, f) for m, f in faults if m.entry.content in self.counted_now]:
            _log.warning(listed("Some files are faulty, but could be read:", grouped(new)))
        for warning in warnings(summary):
            _log.warning(warning)
        mended = [f"{member.recording.name} {fault}" for member, fault in faults]
        newly_counted = sum(member.entry.content in self.counted_now for member in members)
        return summary | {"newly_counted": newly_counted, "mended": mended, "skipped": skipped}
