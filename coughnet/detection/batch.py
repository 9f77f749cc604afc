"""Count a batch of recordings, and write the tables and label tracks."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from coughnet.audio.decode import AudioError
from coughnet.common.config import Compute
from coughnet.common.errors import InputError, listed
from coughnet.common.files import StrPath, digest, relative, safe_name, write_csv
from coughnet.common.progress import watch
from coughnet.common.runs import RunFolder
from coughnet.compute.devices import plan_workers
from coughnet.detection.activations import ACTIVATIONS_FILE, peak_table, summary_minutes
from coughnet.detection.counting import CountJob, Trained, count_recording, write_summary_audio
from coughnet.detection.detections import Findings
from coughnet.detection.isa import Isa
from coughnet.detection.tables import margins, tabulate
from coughnet.formats.labels import Event, write_labels
from coughnet.formats.recordings import SUMMARY_AUDIO, Recording
from coughnet.models.checkpoint import checkpoints_for, load_model

_UNCERTAIN_PER_SIDE = 15
_SUMMED = ("hours", "coughs", "bouts", "fits", "cough_seconds")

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
                f"The {model.name} model makes no frame decisions. Use --method model."
            )
        if method == "seconds" and model.frontend.duration_s != 1:
            raise InputError(f"{path} does not score single seconds. Use --method model.")
        name, value = model.card.threshold("even" if by_frames and point is None else point)
        detectors[path] = Trained(path.resolve(), value, method)
        seen += model.card.warn_if_seen([patient for patient in paths if paths[patient] == path])
        facts = {"model": model.name, "operating_point": name}
    return [detectors[paths[each.patient]] for each in recordings], facts | {
        "seen_in_training": seen
    }


@dataclass(frozen=True)
class CountRun:
    """The recordings of one `count`, each with the detector that counts it."""

    recordings: Sequence[Recording]
    detectors: Sequence[Trained | Isa]
    compute: Compute

    def count(self, run: RunFolder, workers: int | None, ray: str | None) -> dict[str, Any]:
        outcomes: dict[int, Findings | AudioError] = {}
        spread = plan_workers(self.compute, len(self.recordings), workers, ray)
        cores = spread.cores_each(self.compute.threads)
        with watch("Counting", len(self.recordings)) as tallies:
            jobs = (
                CountJob(recording.file.absolute(), detector, self.compute, tally, cores)
                for recording, detector, tally in zip(
                    self.recordings, self.detectors, tallies, strict=True
                )
            )
            for place, outcome in spread.map(count_recording, jobs):
                outcomes[place] = outcome
                tallies[place](1.0)
        done = {place: one for place, one in sorted(outcomes.items()) if isinstance(one, Findings)}
        skipped = [
            f"{self.recordings[place].name} {one.reason}"
            for place, one in sorted(outcomes.items())
            if isinstance(one, AudioError)
        ]
        if not done:
            raise InputError(listed("No recording could be read:", skipped, "Check the files."))
        if skipped:
            _log.warning(listed("These recordings were not counted:", skipped))
        run.start()
        return self._write(run.path, done) | {"skipped": skipped}

    def _stems(self) -> list[str]:
        """A file name for each recording: its own, with a suffix where two would clash."""
        stems = [safe_name(each.file.stem) for each in self.recordings]
        uses = Counter(stem.casefold() for stem in stems)
        return [
            stem if uses[stem.casefold()] == 1 else f"{stem}-{digest(each.name)[:8]}"
            for stem, each in zip(stems, self.recordings, strict=True)
        ]

    def _write(self, folder: Path, done: dict[int, Findings]) -> dict[str, Any]:
        counted, rows, doubtful, stems = [], [], [], self._stems()
        for place, found in done.items():
            recording, detector = self.recordings[place], self.detectors[place]
            track = f"labels/{stems[place]}.txt"
            write_labels(folder / track, [Event(d.start, d.end, "cough") for d in found.coughs])
            if isinstance(detector, Isa):
                audio = folder / SUMMARY_AUDIO / f"{stems[place]}.wav"
                write_summary_audio(recording.file, [d.start for d in found.coughs], audio)
            limit = detector.deviations if isinstance(detector, Isa) else detector.threshold
            counted.append(tabulate(recording, found))
            doubtful.append(margins(recording, found, limit))
            rows.append(
                {"path": relative(recording.file, folder), "patient": recording.patient}
                | {"session": recording.session, "labels": track}
                | {"recorded_at": str(recording.recorded_at or ""), "name": recording.name}
                | {"threshold": limit, **counted[-1].totals}
            )
        for name in ("events", "bouts", "hourly"):
            write_csv(folder / f"{name}.csv", pd.concat(getattr(each, name) for each in counted))
        by_side = pd.concat(doubtful).sort_values("margin").groupby("counted")
        write_csv(folder / "uncertain.csv", by_side.head(_UNCERTAIN_PER_SIDE))
        totals = pd.DataFrame(rows)
        write_csv(folder / "recordings.csv", totals)
        summary = {"recordings": len(rows)} | {name: totals[name].sum() for name in _SUMMED}
        peaks_db = pd.concat(each.bouts["peak_db"] for each in counted)
        summary["mean_peak_energy"] = (10 ** (peaks_db / 10)).mean()
        if isinstance(self.detectors[0], Isa):
            named = ((self.recordings[place].name, found) for place, found in done.items())
            write_csv(folder / ACTIVATIONS_FILE, peak_table(named))
            summary["summary_minutes"] = summary_minutes(summary["coughs"])
        return summary
