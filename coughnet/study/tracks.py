"""The label tracks in `labels/`: one for each recording, under a name that fits no other."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from coughnet.common.errors import InputError
from coughnet.common.hashing import text_mark
from coughnet.common.runs import is_run
from coughnet.formats.labels import read_labels
from coughnet.formats.recordings import Recording
from coughnet.study.corrections import LABELS, Corrections, read_if_there, track_file, write_bytes
from coughnet.study.findings import Entry, read_entries
from coughnet.study.ledger import Ledger, TrackRecord
from coughnet.study.members import Member, exact_spans


def strays(ledger: Ledger) -> list[Path]:
    """The files in `labels/` that are no recording's track."""
    known = {f"{stem}.txt" for stem in ledger.tracks}
    return sorted(f for f in ledger.folder.glob(f"{LABELS}/[!.]*") if f.name not in known)


def saved_elsewhere(folder: Path, members: Sequence[Member]) -> list[str]:
    """A line for each edited track that was exported beside its recording, or above `labels/`.

    It is told from a person's own labels by a cough with the very times that the model gave.
    """
    lines = []
    for member in members:
        audio, track = member.recording.file, folder / member.labels
        names = {f"{audio.stem}.txt", track.name}
        for file in sorted(home / name for home in {audio.parent, folder} for name in names):
            if file != member.recording.labels and file.is_file():
                with suppress(InputError):
                    events = read_labels(file)
                    spans = {(round(each.start, 3), round(each.end, 3)) for each in events}
                    if spans & exact_spans(member.entry.coughs) and events != read_labels(track):
                        lines.append(f"{file} looks like a correction of {track}")
    return lines


def borrow_corrections(
    corrections: Corrections, given: list[tuple[Recording, str]]
) -> dict[str, bytes]:
    """By content: the corrections of other counts, whose tracks a manifest names."""
    own, borrowed = corrections.ledger.folder.resolve(), {}
    named: dict[Path, dict[str, Recording]] = defaultdict(dict)
    for recording, content in given:
        if recording.labels and recording.labels.parent.name == LABELS:
            named[recording.labels.parents[1]][content] = recording
    for folder, recordings in named.items():
        if folder.resolve() == own or not is_run(folder, "count"):
            continue
        theirs = Corrections(Ledger.read(folder, read_entries(folder)), corrections.notices)
        tracks = theirs.in_tracks(recordings)
        for content, recording in recordings.items():
            edited = tracks.get(content, {}).values()
            text = next(iter(edited), None) if content in tracks else theirs.texts.get(content)
            if text is None and content not in tracks:
                problem = "is missing, or was not written for this audio"
            elif text is not None and corrections.texts.get(content, text) != text:
                problem = f"differs from the correction that {corrections.ledger.folder} has"
            else:
                if text is not None and content not in corrections.texts:
                    borrowed[content] = text
                continue
            corrections.notices["unused_tracks"].append(f"{recording.labels} {problem}")
    return borrowed


def write_tracks(
    corrections: Corrections, entries: Mapping[str, Entry], borrowed: Mapping[str, bytes]
) -> dict[str, str]:
    """Give each recording its track, save the ledger, and return the stems by content.

    The tracks must just have been collected, so that none holds anything that is not stored. One
    is removed before the ledger changes and written after, so it never passes for a correction.
    """
    ledger, notes = corrections.ledger, corrections.notices["track_notes"]
    before, folder = ledger.tracks, ledger.folder
    records = {record.content: record for record in before.values()}
    records |= {content: TrackRecord.of(entry) for content, entry in entries.items()}
    stems = _stems(corrections, records)
    seen = {each.content: each.name or each.path for each in ledger.sightings}
    removed = {}
    for stem, record in before.items():
        content, file = record.content, track_file(folder, stem)
        renamed, stored = stems[content] != stem, corrections.texts.get(content)
        if stored is None:
            outdated = record != records[content] or content in borrowed
        else:
            outdated = (text := read_if_there(file)) != stored
            if text is None:
                notes.append(
                    f"{file} was gone, and is restored with your correction; to count the model's "
                    f"coughs instead, delete both it and {corrections.file(content)}"
                )
            elif renamed and not outdated:
                notes.append(
                    f"{file} is taken as the correction of {seen[content]}, and is now "
                    f"{stems[content]}.txt, since its name fits another file too"
                )
        if renamed or outdated:
            removed[content] = read_if_there(file)
            file.unlink(missing_ok=True)
    for content in borrowed.keys() & entries.keys():
        corrections.store(content, borrowed[content])
    ledger.tracks = {stem: records[content] for content, stem in stems.items()}
    ledger.save()
    for content, stem in stems.items():
        if not (file := track_file(folder, stem)).exists():
            own = entries[content].track.encode() if content in entries else removed.get(content)
            if (text := corrections.texts.get(content, own)) is not None:
                write_bytes(file, text)
        if content in corrections.texts and content not in entries:
            notes.append(f"{file} is not used, since the audio that it corrects is not given")
    for file in strays(ledger):
        fits = [each for each in ledger.sightings if each.stem.casefold() == file.stem.casefold()]
        meant = " or ".join(f"{s.name or s.path} (track {stems[s.content]}.txt)" for s in fits)
        problem = f"may be meant for {meant}" if fits else "is no recording's track"
        corrections.notices["unused_tracks"].append(f"{file} {problem}")
    return stems


def _stems(corrections: Corrections, records: Mapping[str, TrackRecord]) -> dict[str, str]:
    """A track keeps its name, at first its recording's, until that fits another recording too.

    Audacity proposes the recording's own name, so a file under a shared one could be either's.
    """
    ledger, claims = corrections.ledger, defaultdict[str, set[str]](set)
    own = {each.content: each.stem for each in reversed(ledger.sightings)}
    held = {record.content: stem for stem, record in reversed(ledger.tracks.items())}
    for each in ledger.sightings:
        claims[each.stem.casefold()].add(each.content)
    for stem, record in ledger.tracks.items():
        claims[stem.casefold()].add(record.content)
    others = {file.name.casefold(): read_if_there(file) for file in strays(ledger)}

    def free(stem: str, content: str) -> bool:
        if (name := f"{stem}.txt".casefold()) in others:  # Ours still, if the ledger was lost.
            text, expected = others[name], corrections.texts.get(content)
            if text is None or text_mark(text) != (
                records[content].written if expected is None else text_mark(expected)
            ):
                return False
        return claims[stem.casefold()] <= {content}

    stems = {}
    for content in records:
        stem, longer = held.get(content, own[content]), f"{own[content]}-{content[:8]}"
        while not free(stem, content):
            stem, longer = longer, f"{longer}x"
        stems[content] = stem
    return stems
