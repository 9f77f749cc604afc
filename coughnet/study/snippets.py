"""Sample one-second snippets of a study's sounds, for `review` and for `--keep-snippets`.

Every sound has a fixed random rank, and a night keeps the first of each stratum in `snippets/`.
So they are a random sample, and the same one in whatever order the night's files arrive.
"""

import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
import soxr

from coughnet.audio.decode import open_audio
from coughnet.audio.repair.samples import to_mono
from coughnet.audio.stream import stream
from coughnet.audio.windows import padded, windows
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
_PEAK, _MOST_GAIN = 0.7, 300.0
_ASKED = "asked.txt"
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
                rate, clips = sound.samplerate, []
                for start in starts:
                    sound.seek(round(start * rate))
                    block = sound.read(round(SNIPPET_S * rate), "float32", always_2d=True)
                    mono = np.ascontiguousarray(next(to_mono([block], rate, [])))
                    clips.append(padded(soxr.resample(mono, rate, RATE), 0, _SAMPLES))
                return clips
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


def keep_snippets(folder: Path, counted: Sequence[FileCounts], per_night: int) -> int:
    """Cut the snippets that are lacking, write their table, and return how many the folder has."""
    home = folder / SNIPPETS
    held = {file.name for file in home.glob("*.wav") if is_snippet(file)}
    patients = pd.Series([one.file.recording.patient for one in counted])
    table = pd.concat(
        _sample([counted[at] for at in places], held, per_night)
        for places in patients.groupby(patients).indices.values()
    )

    def cut(lacking: pd.DataFrame) -> None:
        clips = cut_seconds(Path(lacking["file"].iloc[0]), lacking["start"].to_numpy())
        for name, clip in zip(lacking["name"], clips, strict=True):
            with atomic(home / name) as scratch:
                soundfile.write(scratch, clip.clip(-1, 1), RATE, "PCM_24")

    new = table[~table["name"].isin(held)].drop_duplicates("name").sort_values("start")
    list(map_on_threads(cut, (rows for _, rows in new.groupby("cut_from")), "Cutting snippets"))
    # What a night no longer needs is deleted, unless it cannot be cut again or may have an answer.
    present = {one.file.content for one in counted if not one.file.deleted}
    needed = {*table["name"], *_asked(home)}
    spare = {name for name in held - needed if name.partition("-")[0] in present}
    for name in spare:
        (home / name).unlink()
    table = table.assign(path=[f"{SNIPPETS}/{name}" for name in table["name"]])
    table = table.rename(columns={"start": "cut_at"})[_COLUMNS]
    contents = [ID_PREFIX + content_of(folder / path) for path in table["path"]]
    write_csv(folder / SNIPPETS_TABLE, table.assign(**{AUDIO_ID: contents}))
    return len(held) + len(new) - len(spare)


def _sample(counted: Sequence[FileCounts], held: set[str], per_night: int) -> pd.DataFrame:
    """One patient's snippets, each with the number of uncorrected sounds that it `stands_for`."""
    sounds = pd.concat(map(_sounds, counted), ignore_index=True)
    sounds["stratum"] = strata_of(sounds)
    at_hand = sounds[~sounds["deleted"] | sounds["name"].isin(held)].sort_values("rank")
    places = [
        night.index[rows[:size]]
        for _, night in at_hand.groupby("night")
        for rows, size in stratified(night["stratum"].to_numpy(), per_night)
    ]
    sounds["kept"] = sounds.index.isin([place for some in places for place in some])
    groups = sounds.groupby(["night", "stratum", "corrected"])["kept"]
    sounds["stands_for"] = (1 / groups.transform("mean")).mask(sounds["corrected"], 0)
    return sounds[sounds["kept"]].sort_values(["night", "cut_from", "start"])


def _sounds(one: FileCounts) -> pd.DataFrame:
    """A file's sounds with their night and rank. One without a start time is a night by itself."""
    file, content, began = one.file, one.file.content, one.began
    sounds = sounds_of(file.findings, file.threshold)
    sounds["rank"] = generator("snippets", content).random(len(sounds))
    sounds = sounds[sounds["onset"] >= one.overlap_s]
    return sounds.assign(
        night=[str(night_of(later(began, at))) if began else content for at in sounds["onset"]],
        name=[f"{content}-{round(start * 1000)}ms.wav" for start in sounds["start"]],
        file=pd.Series(file.recording.file, sounds.index, object),
        cut_from=ID_PREFIX + content,
        patient=file.recording.patient,
        session=one.session,
        corrected=file.corrected,
        deleted=file.deleted,
    )


def _asked(home: Path) -> list[str]:
    return (home / _ASKED).read_text(errors="replace").split() if (home / _ASKED).exists() else []


def note_asked(folder: Path, paths: Iterable[str]) -> None:
    """Keep these snippets for good, since a person's answers will name them."""
    with (folder / SNIPPETS / _ASKED).open("a") as file:
        file.writelines(f"{Path(path).name}\n" for path in paths)


def audible_wav(clip: np.ndarray) -> bytes:
    """A clip at `RATE` as a WAV file, made loud enough to hear."""
    clip = np.nan_to_num(clip - clip.mean())
    gain = _PEAK / max(float(np.abs(clip).max()), _PEAK / _MOST_GAIN)
    wav = io.BytesIO()
    soundfile.write(wav, gain * clip, RATE, "PCM_16", format="WAV")
    return wav.getvalue()
