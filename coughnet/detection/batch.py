"""Count those recordings of a batch that its folder does not know yet."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from coughnet.audio.decode import AudioError
from coughnet.common.config import Compute
from coughnet.common.errors import InputError, grouped, listed
from coughnet.common.files import StrPath, digest, write_csv
from coughnet.common.progress import watch
from coughnet.common.runs import RunFolder
from coughnet.compute.plans import Plan, planned
from coughnet.detection.activations import ACTIVATIONS_FILE, peak_table, summary_minutes
from coughnet.detection.corrections import read_corrections
from coughnet.detection.counting import CountJob, Trained, count_recording, write_summary_audio
from coughnet.detection.detections import Findings
from coughnet.detection.isa import Isa
from coughnet.detection.ledger import Entry, FileState, Ledger, content_hash
from coughnet.detection.results import write_tables
from coughnet.formats.recordings import SUMMARY_AUDIO, Recording
from coughnet.formats.zones import Zones
from coughnet.models.base import CoughModel
from coughnet.models.checkpoint import checkpoints_for, load_model
from coughnet.models.registry import is_built_in, model_fingerprint

_FINGERPRINT = "findings-1"

_log = logging.getLogger(__name__)


def trained_detectors(
    recordings: Sequence[Recording], checkpoint: StrPath | None, point: str | None, method: str
) -> tuple[Sequence[Trained | Isa], dict[str, Any]]:
    """Each recording's model and threshold, and what the summary should say of them."""
    paths = checkpoints_for(checkpoint, [recording.patient for recording in recordings])
    detectors, facts, by_frames = {}, {}, method == "frames"
    seen: list[str] = []
    for path in dict.fromkeys(paths.values()):
        model = load_model(path)
        if by_frames and not model.decides_frames:
            raise InputError(
                f"The {model.name} model makes no frame decisions; only knn and hmm do. Use "
                "--method model."
            )
        if method == "seconds" and model.frontend.duration_s != 1:
            raise InputError(f"{path} does not score single seconds. Use --method model.")
        name, value = model.card.threshold("even" if by_frames and point is None else point)
        detectors[path] = Trained(path.resolve(), value, method, _users_code(model))
        seen += model.card.warn_if_seen([patient for patient in paths if paths[patient] == path])
        facts = {"model": model.name, "operating_point": name}
    return [detectors[paths[each.patient]] for each in recordings], facts | {
        "seen_in_training": seen
    }


def _fingerprint(detector: Trained | Isa) -> str:
    if isinstance(detector, Isa):
        return digest(vars(detector))
    weights = content_hash(detector.checkpoint)
    return digest(weights, detector.threshold, detector.method, *detector.code)


def _users_code(model: CoughModel) -> tuple[str, ...]:
    """A built-in model has none, so that a study can go on after coughnet is upgraded."""
    return () if is_built_in(model) else (model_fingerprint(model),)


def _count_file(job: CountJob) -> tuple[FileState, Findings] | AudioError:
    """The state is taken first, so that a file that is still being copied is counted again."""
    try:
        if not job.file.is_file():
            return AudioError(job.file, "is not a file" if job.file.exists() else "does not exist")
        state = FileState.of(job.file)
    except OSError as error:
        return AudioError(job.file, f"cannot be opened ({error.strerror})")
    found = count_recording(job)
    return found if isinstance(found, AudioError) else (state, found)


@dataclass(frozen=True)
class CountRun:
    """The recordings of one `count`, each with the detector that counts it."""

    recordings: Sequence[Recording]
    detectors: Sequence[Trained | Isa]
    compute: Compute
    zones: Zones

    def count(self, run: RunFolder, workers: int | None, ray: str | None) -> dict[str, Any]:
        """Count what is new, write the tables for all, and return their summary."""
        ledger = Ledger(run.path)
        if run.overwrite:
            if ledger.entries and (theirs := ledger.users_files()):
                raise InputError(
                    f"{run.path} holds {theirs[0].relative_to(run.path).as_posix()}, which you "
                    "added or corrected. Choose another --out, or move that away."
                )
            ledger.entries = {}
        marks = {detector: _fingerprint(detector) for detector in set(self.detectors)}
        fingerprints = [marks[detector] for detector in self.detectors]
        known, changed = ledger.find(self.recordings)
        self._require_same_study(run, ledger, known, changed, fingerprints)
        corrections = read_corrections(ledger, self.recordings, known)
        first, todo = self.detectors[0], len(self.recordings) - len(known)
        model = load_model(first.checkpoint) if isinstance(first, Trained) else None
        with planned(self.compute, model, todo, workers, ray if todo else None, False) as plan:
            new, skipped = self._count_new(run, ledger, known, changed, fingerprints, plan)
        if not known and not new:
            raise InputError(listed("No recording could be read:", skipped, "Check the files."))
        if skipped:
            _log.warning(listed("These recordings were not counted:", skipped))
        run.reopen()
        entries = dict(sorted(({p: ledger.keep(e) for p, e in known.items()} | new).items()))
        corrections |= read_corrections(ledger, self.recordings, new)
        given = {entry.stem for entry in [*entries.values(), *changed.values()]}
        absent = sorted(entry.path for entry in ledger.entries.values() if entry.stem not in given)
        if absent:
            heading = (
                "These recordings were counted before but not given now, so the tables leave "
                "them out:"
            )
            _log.warning(listed(heading, absent, "Their findings and tracks are kept."))
        if strays := [str(path) for path in ledger.strays()]:
            cure = (
                "Save a correction under the name that the column 'labels' of recordings.csv "
                "gives for its recording."
            )
            _log.warning(
                listed("These files are no recording's track, and are unused:", strays, cure)
            )
        limits = [d.deviations if isinstance(d, Isa) else d.threshold for d in self.detectors]
        summary = write_tables(
            run.path,
            [self.recordings[place] for place in entries],
            list(entries.values()),
            [limits[place] for place in entries],
            {at: corrections[place] for at, place in enumerate(entries) if place in corrections},
            self.zones,
        )
        if isinstance(self.detectors[0], Isa):
            peaks = ((self.recordings[at].name, e.activation_peaks) for at, e in entries.items())
            write_csv(run.path / ACTIVATIONS_FILE, peak_table(peaks))
            summary["summary_minutes"] = summary_minutes(
                sum(len(e.coughs) for e in entries.values())
            )
        if faults := self._faults(new):
            _log.warning(listed("Some files are faulty, but could be read:", grouped(faults)))
        summary["mended"] = [f"{name} {fault}" for name, fault in self._faults(entries)]
        summary |= asdict(plan.facts)
        return summary | {"newly_counted": len(new), "skipped": skipped, "no_longer_given": absent}

    def _faults(self, entries: dict[int, Entry]) -> list[tuple[str, str]]:
        return [(self.recordings[at].name, f) for at in sorted(entries) for f in entries[at].faults]

    def _require_same_study(
        self,
        run: RunFolder,
        ledger: Ledger,
        known: dict[int, Entry],
        changed: dict[int, Entry],
        fingerprints: list[str],
    ) -> None:
        """Refuse to mix two detectors' counts, to replace another count, or to lose corrections."""
        cure = "Choose another --out, or add --overwrite to replace it."
        if run.finished and not run.overwrite and not (known or changed):
            raise InputError(f"{run.path} holds a finished run that cannot be added to. {cure}")
        if any(entry.detector != fingerprints[place] for place, entry in (known | changed).items()):
            raise InputError(
                f"{run.path} holds a run with another model, method or threshold, or from before "
                f"you edited the model's code. {cure}"
            )
        stale = [
            f"{self.recordings[place].name}, with {ledger.track_path(entry.stem)}"
            for place, entry in changed.items()
            if ledger.is_corrected(entry)
        ]
        if stale:
            heading = "These recordings have changed or gone since their tracks were corrected:"
            raise InputError(listed(heading, stale, "Restore them, or move the tracks away."))

    def _count_new(
        self,
        run: RunFolder,
        ledger: Ledger,
        known: dict[int, Entry],
        changed: dict[int, Entry],
        fingerprints: list[str],
        plan: Plan,
    ) -> tuple[dict[int, Entry], list[str]]:
        """The new entries by place, and why the other recordings got none."""
        todo = [place for place in range(len(self.recordings)) if place not in known]
        unnamed = [place for place in todo if place not in changed]
        names = ledger.new_stems([self.recordings[place] for place in unnamed])
        stems = dict(zip(unnamed, names, strict=True)) | {p: e.stem for p, e in changed.items()}
        if todo:
            plan.announce()
        cores, new, errors = plan.workers.cores_each(self.compute.threads), dict[int, Entry](), {}
        with watch("Counting", len(todo)) as tallies:
            jobs = (
                CountJob(
                    self.recordings[at].file.absolute(),
                    self.detectors[at],
                    plan.compute,
                    tally,
                    cores,
                )
                for at, tally in zip(todo, tallies, strict=True)
            )
            for number, outcome in plan.workers.map(_count_file, jobs):
                place, recording = todo[number], self.recordings[todo[number]]
                tallies[number](1.0)
                if isinstance(outcome, AudioError):
                    errors[place] = f"{recording.name} {outcome.reason}"
                    continue
                if not new:  # Only now, so that input that cannot be read clears no earlier run.
                    if not ledger.entries:
                        run.start(_FINGERPRINT)
                    run.reopen()
                (state, found), stem = outcome, stems[place]
                if isinstance(self.detectors[place], Isa):
                    audio = run.path / SUMMARY_AUDIO / f"{stem}.wav"
                    write_summary_audio(recording.file, [d.start for d in found.coughs], audio)
                new[place] = ledger.add(stem, recording.file, state, fingerprints[place], found)
        return new, [errors[place] for place in sorted(errors)]
