"""Hold labels against their audio, with the shipped detector as the witness.

It only warns, and never changes a label. A detector that is deaf to some coughs is no evidence
against their labels, so each warning rests on coughs that it does hear, or on silence.
"""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coughnet.audio.decode import AudioError, container_facts
from coughnet.audio.stream import stream
from coughnet.common.cache import cached
from coughnet.common.errors import listed
from coughnet.common.hashing import digest, file_sha256
from coughnet.compute.threads import map_on_threads
from coughnet.data.cohort import Cohort, by_file, contradictions
from coughnet.data.leakage.fingerprints import content_hash
from coughnet.detection.scan import SEGMENT_S, Scanner
from coughnet.formats.ids import doubtful_ids
from coughnet.formats.labels.vocabulary import Track
from coughnet.formats.recordings import Recording
from coughnet.metrics.events import begin_within, spans_of
from coughnet.models.exported import ExportedModel, has_runtime
from coughnet.models.paths import checkpoint_path

_CACHE_REVISION = 1
# Where a cough may begin, from its label's start, and where it usually does. People start a label
# early rather than late, and a snippet has its cough anywhere in its first half.
_IN_TRACK_S, _IN_SNIPPET_S = (-0.12, 0.3, 0.0), (-0.1, 0.6, 0.25)
_MOST_FILES_OF_SNIPPETS = 1000
_MOST_PAIRS = 2_000_000
_FEWEST = 4

_log = logging.getLogger(__name__)


def audit(cohort: Cohort | None, tracks: Sequence[tuple[Recording, Track]] = ()) -> list[str]:
    """Warn of all that casts doubt on some labels, and return the warnings for a run's summary.

    Args:
        tracks: The recordings with their label tracks. Without any, the snippets are the labels.
    """
    by_doubt: dict[str, dict[str, None]] = {}
    for recording, track in tracks:
        for doubt in track.doubts:
            by_doubt.setdefault(doubt, {})[str(recording.labels)] = None
    warnings = [listed(f"{d}. The label files are:", list(files)) for d, files in by_doubt.items()]
    warnings += contradictions(cohort) if cohort else []
    if has_runtime():
        found = _of_tracks(tracks) if tracks or not cohort else _of_snippets(cohort)
        warnings += _misfits(found)
    else:
        warnings.append("The labels were not checked against the audio, which needs onnxruntime.")
    for warning in warnings:
        _log.warning(warning)
    patients = cohort.patients if cohort else list({each.patient: 0 for each, _ in tracks})
    return warnings + doubtful_ids(patients)  # Reading the manifest has warned of those.


@dataclass(frozen=True)
class _File:
    """One file's labels beside what the detector heard in it. Times are seconds.

    Attributes:
        coughs: The spans of its cough labels, as `others` are of the other sounds.
        reach_s: The earliest, the latest and the usual time of a cough after its label's start.
        heard: The onsets of the coughs that were heard, outside the time that is unknown.
        sounding: The seconds in which anything sounds.
        complete: Whether every cough in it should have a label.
    """

    name: str
    patient: str
    coughs: np.ndarray
    others: np.ndarray
    reach_s: tuple[float, float, float]
    heard: np.ndarray
    sounding: np.ndarray
    complete: bool

    def fitting(self, labels: np.ndarray, shift_s: float = 0.0) -> int:
        """How many of the labels, moved by `shift_s`, have a cough that was heard."""
        first, last = (
            self.heard.searchsorted(labels[:, 0] + shift_s + s) for s in self.reach_s[:2]
        )
        return int((last > first).sum())

    @property
    def unlabelled(self) -> np.ndarray:
        """For each cough that was heard, whether no cough label covers it."""
        return ~begin_within(self.heard, self.coughs, 0.1)

    @property
    def fits_badly(self) -> bool:
        return self.fitting(self.coughs) < 0.75 * len(self.coughs)


def _of_tracks(tracks: Sequence[tuple[Recording, Track]]) -> Iterator[_File]:
    for (each, track), found in zip(tracks, _listen([r.file for r, _ in tracks]), strict=True):
        if found:
            heard, sounding = map(np.array, found)
            heard = heard[track.known(heard) & ~begin_within(heard, spans_of(track.partner), 0.1)]
            labels = spans_of(track.coughs), spans_of(track.others)
            yield _File(each.name, each.patient, *labels, _IN_TRACK_S, heard, sounding, True)


def _of_snippets(cohort: Cohort) -> Iterator[_File]:
    rows, files = cohort.rows, by_file(cohort.rows, "patient")
    files = files[:: 1 + len(files) // _MOST_FILES_OF_SNIPPETS]
    spans, labels = rows["start"].to_numpy()[:, None] + [0, 1], rows["label"].to_numpy()
    for (_, at), found in zip(files, _listen([file for file, _ in files]), strict=True):
        if found:
            names = cohort.table["path"].iloc[at[0]], rows["patient"].iloc[at[0]]
            coughs, others = (spans[at[labels[at] == label]] for label in (1, 0))
            heard, sounding = map(np.array, found)
            yield _File(*names, coughs, others, _IN_SNIPPET_S, heard, sounding, False)


def _listen(files: list[Path]) -> list[list[list[float]]]:
    """For each file, its coughs' onsets and its seconds with sound; nothing if it is unreadable."""
    detector = checkpoint_path(None).with_suffix(".onnx")

    def write(path: Path) -> None:
        model = ExportedModel(detector)
        scanner = Scanner(model.finder(), model.card.threshold()[1])

        def listen(file: Path) -> list[Sequence[float]]:
            # A clip would otherwise be padded to a whole segment, which takes far longer.
            segment_s = min(
                2 + 2 * int((container_facts(file).seconds or SEGMENT_S) / 2), SEGMENT_S
            )
            try:
                found = scanner.scan(stream(file, model.sample_rate), segment_s)
            except AudioError:  # A study can be scored after its audio has been deleted.
                return []
            return [[cough.start for cough in found.coughs], found.gated_seconds or []]

        path.write_text(json.dumps(list(map_on_threads(listen, files, "Checking labels"))))

    name = digest(_CACHE_REVISION, file_sha256(detector), list(map(content_hash, files)))
    return cached(f"heard-{name}.json", write, lambda path: json.loads(path.read_text()))


Verdict = tuple[str, list[_File]] | None
"""What is wrong with a group of files, and in which of them."""


def _misfits(found: Iterator[_File]) -> list[str]:
    """A warning for each fault, with its files. Each file is named for one fault at most.

    A few labels prove little, so files are judged all together, then by patient, and then alone.
    """
    files, named = list(found), dict[str, list[str]]()
    groupings: list[Callable[[_File], object]] = [lambda _: 0, lambda file: file.patient, id]
    for judge in (_swapped, _shifted, _unfitting, _several_coughs, _unfinished):
        for grouping in groupings:
            groups: dict[object, list[_File]] = {}
            for file in files:
                groups.setdefault(grouping(file), []).append(file)
            gone: set[int] = set()
            for fault, faulty in filter(None, map(judge, groups.values())):
                named.setdefault(fault, []).extend(f"{f.name} ({f.patient})" for f in faulty)
                gone.update(map(id, faulty))
            files = [file for file in files if id(file) not in gone]
    return [listed(fault, names) for fault, names in named.items() if names]


def _fit(files: list[_File], shift_s: float = 0.0) -> int:
    return sum(file.fitting(file.coughs, shift_s) for file in files)


def _swapped(files: list[_File]) -> Verdict:
    coughs, others = (sum(len(getattr(f, name)) for f in files) for name in ("coughs", "others"))
    heard = sum(file.fitting(file.others) for file in files)
    if heard < max(_FEWEST, others / 2) or not coughs or _fit(files) / coughs > heard / others / 3:
        return None
    return (
        "The classes seem swapped: the detector hears coughs in the other sounds, and not in the "
        "coughs. A cough is 1, and another sound 0. Check the labels of:",
        [file for file in files if file.fits_badly or file.fitting(file.others)],
    )


def _shifted(files: list[_File]) -> Verdict:
    labelled, now = sum(len(file.coughs) for file in files), _fit(files)
    least = max(now + max(_FEWEST, 0.3 * labelled), 0.6 * labelled)
    if least > labelled:
        return None
    every = 1 + sum(len(file.coughs) * len(file.heard) for file in files) // _MOST_PAIRS
    gaps = np.sort(np.concatenate([(f.heard - f.coughs[::every, :1]).ravel() for f in files]))
    if not len(gaps):
        return None
    first_s, last_s, usual_s = files[0].reach_s
    ends = gaps.searchsorted(gaps + (last_s - first_s) / 2)
    densest = (ends - np.arange(len(gaps))).argmax()
    shift_s = round(float(np.median(gaps[densest : ends[densest]])) - usual_s, 1)
    if _fit(files, shift_s) < least:
        return None
    return (
        f"The cough labels fit the audio far better when moved by {shift_s:+.1f} s. Check that "
        "they count from the start of these files:",
        [file for file in files if _fit([file], shift_s) > _fit([file])],
    )


def _unfitting(files: list[_File]) -> Verdict:
    labelled, now = sum(len(file.coughs) for file in files), _fit(files)
    if labelled < _FEWEST or now > labelled / 3:
        return None
    seconds = ((f.coughs[:, :1] + f.reach_s[:2]) // 1 for f in files)
    silent = [~np.isin(at, f.sounding).any(1) for at, f in zip(seconds, files, strict=True)]
    elsewhere = sum(file.unlabelled.sum() for file in files if len(file.coughs))
    if np.concatenate(silent).mean() <= 0.5 and elsewhere < max(_FEWEST - 1, labelled / 2):
        return None
    return (
        "The cough labels mostly lie where nothing sounds, or miss the coughs that do. Check that "
        "they belong to these files:",
        [file for file in files if file.fits_badly],
    )


def _several_coughs(files: list[_File]) -> Verdict:
    tracks = [file for file in files if file.complete]
    counts = [(np.diff(f.heard.searchsorted(f.coughs - 0.1)) > 1).sum() for f in tracks]
    if sum(counts) < max(_FEWEST, sum(len(file.coughs) for file in tracks) / 2):
        return None
    return (
        "Most cough labels seem to hold several coughs, but each trains and scores as one. Give "
        "each cough a label of its own in:",
        [file for file, count in zip(tracks, counts, strict=True) if count],
    )


def _unfinished(files: list[_File]) -> Verdict:
    """Whether more coughs lie before the first label or after the last than chance would allow."""
    file = files[0]
    if files[1:] or not file.complete:
        return None
    # What begins with the label of another sound has been listened to, and is left out.
    missed = file.unlabelled
    missed = missed[~missed | ~begin_within(file.heard, file.others[:, [0, 0]], 1)]
    labelled = np.flatnonzero(~missed)
    within = missed[labelled[0] : labelled[-1] + 1] if len(labelled) else missed[:0]
    beyond, chance = len(missed) - len(within), (within.sum() + 1) / (len(within) + 2)
    if beyond < max(_FEWEST + 1, len(within) / 4) or chance**beyond > 1e-3:
        return None
    return (
        "The labels seem to stop part of the way through, so later or earlier coughs train as "
        "other sounds and score as false. Give labelled_from and labelled_to in the manifest for:",
        files,
    )
