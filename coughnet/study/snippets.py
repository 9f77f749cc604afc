"""Sample one-second snippets of a study's sounds, for `review` and for `--keep-snippets`.

Every sound has a fixed random rank, and a night keeps the first of each stratum in `snippets/`.
So they are a random sample, and the same one in whatever order the night's files arrive.
"""

import io
import math
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import soundfile
import soxr

from coughnet.audio.decode import open_audio
from coughnet.audio.repair.samples import to_mono
from coughnet.audio.stream import stream
from coughnet.audio.windows import padded, windows
from coughnet.common.errors import InputError
from coughnet.common.files import atomic, write_csv
from coughnet.common.hashing import generator
from coughnet.compute.threads import map_on_threads
from coughnet.detection.attribution import PARTNER, UNSURE
from coughnet.formats.paths import AUDIO_ID, ID_PREFIX, SNIPPETS_TABLE, content_of
from coughnet.formats.start_times.zones import later
from coughnet.study.files import SNIPPETS, is_snippet
from coughnet.study.findings import SCORE, START, StoredFindings, whose
from coughnet.study.timeline import FileCounts, night_of

RATE = 16000
_SEEKABLE = (b"RIFF", b"RF64", b"fLaC")
SNIPPET_S = 1.0
ASKED = "asked.txt"
STRATA = ("counted", "whose unsure", "left out", "near miss", "rejected", "unscored")
"""The groups of sounds that are sampled separately. Saved answers hold these names. None may be
"partner", since a manifest's row with that word in any cell is read as a partner's cough."""
COUNTED, WHOSE_UNSURE, LEFT_OUT, NEAR_MISS, REJECTED, UNSCORED = STRATA
WHOSE_STRATA = {WHOSE_UNSURE: UNSURE, LEFT_OUT: PARTNER}
_STRATUM_SHARES = (2, 1, 1, 1, 1, 1)
_NEAR_LOGITS = 2.0
_SAMPLES = round(SNIPPET_S * RATE)
_HALF_S = SNIPPET_S / 2
# A sound's lead is the time from the start of its snippet to its onset.
_USUAL_LEAD_S, _LEAD_LIMITS_S = (0.1, 0.35), (0.04, 0.46)
_CLEARANCE_S = 0.08
_LONGEST_NIGHT_S = 24 * 3600
_UNTIMED = "no start time"
_PEAK, _MOST_GAIN = 0.7, 300.0
_COLUMNS = ["path", "patient", "session", "stratum", "stands_for", "cut_from", "cut_at"]


def cut_seconds(file: Path, starts: np.ndarray) -> list[np.ndarray]:
    """One second of audio at `RATE` from each of the starts, which must be in order."""
    if clips := _cut_by_seeking(file, starts):
        return clips
    firsts = (round(start * RATE) for start in starts)
    return [clip.copy() for clip in windows(stream(file, RATE), firsts, _SAMPLES)]


def _cut_by_seeking(file: Path, starts: np.ndarray) -> list[np.ndarray] | None:
    """Cut without decoding the whole night. None unless it is an undamaged WAV or FLAC file."""
    with open_audio(file) as decoder, file.open("rb") as content:
        if decoder.notes or content.read(4) not in _SEEKABLE:
            return None
        content.seek(0)
        with suppress(soundfile.SoundFileError), soundfile.SoundFile(content) as sound:
            if sound.subtype.startswith(("PCM", "FLOAT")) and sound.frames < 1 << 62:
                rate, blocks = sound.samplerate, []
                for start in starts:
                    sound.seek(round(start * rate))
                    blocks.append(sound.read(round(SNIPPET_S * rate), "float32", always_2d=True))
                # In the first pass, the mix learns which channels hold the sounds.
                mixed = list(to_mono(blocks * 2, rate, [], starts.max(initial=0)))
                clips = map(np.ascontiguousarray, mixed[len(blocks) :])
                return [padded(soxr.resample(clip, rate, RATE), 0, _SAMPLES) for clip in clips]
    return None


def sounds_of(findings: StoredFindings, threshold: float) -> pd.DataFrame:
    """The `sound_table` of a recording's coughs and rejected sounds, with `whose` if known."""
    rows = np.concatenate([findings.coughs, findings.near_misses()])
    counted = np.arange(len(rows)) < len(findings.coughs)
    sounds = sound_table(rows[:, START], rows[:, SCORE], counted, threshold, findings.gate is None)
    return sounds.assign(whose=whose(rows)[sounds.index]) if findings.attributed else sounds


def sound_table(
    onsets: np.ndarray, scores: np.ndarray, counted: np.ndarray, threshold: float, by_isa: bool
) -> pd.DataFrame:
    """A row per sound, with the `start` of its snippet and its `margin` from the threshold."""
    margins = np.abs(scores - threshold) if by_isa else logit_margin(scores, threshold)
    columns = {"start": snippet_starts(onsets, counted), "model_score": scores, "counted": counted}
    return pd.DataFrame(columns | {"margin": margins, "onset": onsets}).dropna(subset="start")


def logit_margin(scores: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    score, limit = (np.clip(each, 1e-9, 1 - 1e-9) for each in (scores, threshold))
    return np.abs(np.log(score / (1 - score)) - np.log(limit / (1 - limit)))


def strata_of(sounds: pd.DataFrame) -> np.ndarray:
    """Each sound's stratum. Near misses have their own, as most missed coughs are among them."""
    rules = {name: sounds["whose"] == w for name, w in WHOSE_STRATA.items() if "whose" in sounds}
    rules |= {COUNTED: sounds["counted"], NEAR_MISS: sounds["margin"] < _NEAR_LOGITS}
    rules[UNSCORED] = sounds["model_score"].isna()
    return np.select(list(rules.values()), list(rules), REJECTED)


def stratified(strata: np.ndarray, size: int, more_unsure: int = 0) -> list[tuple[np.ndarray, int]]:
    """For each stratum: the indices of its sounds, and how many of them a sample takes."""
    by_stratum = [np.flatnonzero(strata == name) for name in STRATA]
    sizes = share_out(size, [len(each) for each in by_stratum], _STRATUM_SHARES)
    unsure = STRATA.index(WHOSE_UNSURE)
    sizes[unsure] = min(sizes[unsure] + more_unsure, len(by_stratum[unsure]))
    return list(zip(by_stratum, sizes.tolist(), strict=True))


def share_out(budget: int, limits: Sequence[int], weights: Sequence[int] = ()) -> np.ndarray:
    """Split a budget by weights, or equally. What one part cannot take goes to the others."""
    shares, step = np.zeros(len(limits), int), 1 / np.array(weights or [1] * len(limits))
    for _ in range(min(budget, sum(limits))):
        shares[np.where(shares < limits, (shares + 0.5) * step, np.inf).argmin()] += 1
    return shares


def _lead_limits(onsets: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most lead that keep the sorted `others` out of each first half."""
    around = np.concatenate([[-np.inf], others, [np.inf]])
    before = onsets - around[around.searchsorted(onsets, "left") - 1]
    after = around[around.searchsorted(onsets, "right")] - onsets
    least = np.maximum(_HALF_S + _CLEARANCE_S - after, _LEAD_LIMITS_S[0])
    return least, np.minimum(before - _CLEARANCE_S, _LEAD_LIMITS_S[1])


def snippet_starts(onsets: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Where each sound's second begins, so that no other sound begins in its first half.

    "A cough begins in the first half" is then an answer about this sound, and not about its
    neighbour in a fit. A rejected sound that cannot be parted from the counted ones gets NaN.
    """
    least, most = _lead_limits(onsets, np.sort(onsets))
    crowded = least > most
    least[crowded], most[crowded] = _lead_limits(onsets[crowded], np.sort(onsets[counted]))
    # The lead varies, so that a model does not learn one position, but is fixed for a sound.
    wanted = np.interp(onsets * 618.034 % 1, (0, 1), _USUAL_LEAD_S)
    leads = np.where(least <= most, np.clip(wanted, least, most), (least + most) / 2)
    starts = np.maximum(onsets - leads.clip(*_LEAD_LIMITS_S), 0).round(3)
    return np.where((least <= most) | counted, starts, np.nan)


def keep_snippets(
    folder: Path, counted: Sequence[FileCounts], per_night: int, replaced: Collection[str]
) -> dict[str, Any]:
    """Cut the snippets that are lacking, write their table, and return the summary's facts.

    Args:
        replaced: The hashes of recordings that another copy stands for.
    """
    home = folder / SNIPPETS
    held = {file.name for file in home.glob("*.wav") if is_snippet(file)}
    patients = pd.Series([one.file.recording.patient for one in counted])
    samples = [
        _sample([counted[at] for at in places], held, per_night)
        for places in patients.groupby(patients).indices.values()
    ]
    sounds = pd.concat(samples, ignore_index=True)
    table = sounds[sounds["kept"]]
    # What a night no longer needs is deleted, if it can be cut again or makes way for a new one.
    free = {*replaced, *(one.file.content for one in counted if not one.file.deleted)}
    spare = {name for name in held if name.partition("-")[0] in free}
    spare |= set(sounds["name"][sounds["displaced"]])
    spare -= {*table["name"], *asked_snippets(folder)}
    for name in spare:
        (home / name).unlink()
    new = table[~table["name"].isin(held)].drop_duplicates("name").sort_values("start")
    _write_snippets(home, new)
    bare = sounds[sounds["bare"]] if per_night else sounds[:0]
    table = table.assign(path=[f"{SNIPPETS}/{name}" for name in table["name"]])
    table = table.rename(columns={"start": "cut_at"})[_COLUMNS]
    contents = [ID_PREFIX + content_of(folder / path) for path in table["path"]]
    write_csv(folder / SNIPPETS_TABLE, table.assign(**{AUDIO_ID: contents}))
    return {
        "snippets": len(held) + len(new) - len(spare),
        "untimed_snippets": any(one.began is None for one in counted),
        "without_snippets": [f"patient {row.patient}, {row.night}" for row in bare.itertuples()],
    }


def _write_snippets(home: Path, new: pd.DataFrame) -> None:
    def cut(lacking: pd.DataFrame) -> None:
        clips = cut_seconds(Path(lacking["file"].iloc[0]), lacking["start"].to_numpy())
        for name, clip in zip(lacking["name"], clips, strict=True):
            wav = io.BytesIO()  # soundfile would not say why a write to the disk failed.
            soundfile.write(wav, clip.clip(-1, 1), RATE, "PCM_24", format="WAV")
            with atomic(home / name) as scratch:
                scratch.write_bytes(wav.getvalue())

    try:
        list(map_on_threads(cut, (rows for _, rows in new.groupby("cut_from")), "Cutting snippets"))
    except OSError as error:
        raise InputError(
            f"The snippets could not be written to {home} ({error.strerror}). Do not delete any "
            "recording yet, since they are cut from those. Check the free space and permissions, "
            "and run the command again."
        ) from error


def _sample(counted: Sequence[FileCounts], held: set[str], per_night: int) -> pd.DataFrame:
    """One patient's sounds that have a snippet, or get one, or are the first of a `bare` night.

    Each `kept` one `stands_for` a number of uncorrected sounds. A `displaced` one gives its place
    to a new snippet. A night is `bare` if it has sounds, but neither audio nor a snippet.
    """
    sounds = pd.concat(map(_sounds, counted), ignore_index=True).sort_values("rank")
    sounds["stratum"], has_snippet = strata_of(sounds), sounds["name"].isin(held)
    at_hand = sounds[~sounds["deleted"] | has_snippet]
    # Files without a start time or a session are taken for as few nights as they could be.
    untimed_s = sum(one.file.findings.seconds for one in counted if not one.session)
    sizes = {_UNTIMED: per_night * math.ceil(untimed_s / _LONGEST_NIGHT_S)}
    places = [
        night.index[rows[:size]]
        for name, night in at_hand.groupby("night")
        for rows, size in stratified(night["stratum"].to_numpy(), sizes.get(name, per_night))
    ]
    kept = sounds["kept"] = sounds.index.isin([place for some in places for place in some])
    groups = sounds.groupby(["night", "stratum", "corrected"])["kept"]
    sounds["stands_for"] = (1 / groups.transform("mean")).mask(sounds["corrected"], 0)
    nights, spare = sounds["night"], has_snippet & ~kept & sounds["deleted"]
    new = (kept & ~has_snippet).groupby(nights).transform("sum")
    sounds["displaced"] = spare & (spare.groupby(nights).cumsum() <= new)
    sounds["bare"] = ~nights.isin(at_hand["night"]) & ~nights.duplicated()
    return sounds[kept | spare | sounds["bare"]].sort_values(["night", "cut_from", "start"])


def _sounds(one: FileCounts) -> pd.DataFrame:
    """A file's sounds with their night and rank. Without a start time, its session is its night."""
    file, content, began = one.file, one.file.content, one.began
    sounds, untimed = sounds_of(file.findings, file.threshold), one.session or _UNTIMED
    sounds["rank"] = generator("snippets", content).random(len(sounds))
    sounds = sounds[sounds["onset"] >= one.overlap_s]
    return sounds.assign(
        night=[str(night_of(later(began, at))) if began else untimed for at in sounds["onset"]],
        name=[f"{content}-{round(start * 1000)}ms.wav" for start in sounds["start"]],
        file=pd.Series(file.recording.file, sounds.index, object),
        cut_from=ID_PREFIX + content,
        patient=file.recording.patient,
        session=one.session,
        corrected=file.corrected,
        deleted=file.deleted,
    )


def asked_snippets(folder: Path) -> list[str]:
    """The names of the snippets that a review has asked about."""
    file = folder / SNIPPETS / ASKED
    return file.read_text(errors="replace").split() if file.exists() else []


def note_asked(folder: Path, paths: Iterable[str]) -> None:
    """Keep these snippets for good, since a person's answers will name them."""
    with (folder / SNIPPETS / ASKED).open("a") as file:
        file.writelines(f"{Path(path).name}\n" for path in paths)


def audible_wav(clip: np.ndarray) -> bytes:
    """A clip at `RATE` as a WAV file, made loud enough to hear."""
    clip = np.nan_to_num(clip - clip.mean())
    gain = _PEAK / max(float(np.abs(clip).max()), _PEAK / _MOST_GAIN)
    wav = io.BytesIO()
    soundfile.write(wav, gain * clip, RATE, "PCM_16", format="WAV")
    return wav.getvalue()
