"""Keep a few seconds of each night in `snippets/`, so that its recordings can be deleted.

Every sound has a fixed random rank, and a night keeps the first of each stratum. So the snippets
are a random sample, and the same one in whatever order the night's files arrive.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
import soundfile

from coughnet.common.files import atomic, write_csv
from coughnet.common.hashing import generator
from coughnet.compute.threads import for_each
from coughnet.formats.manifest import AUDIO_ID, ID_PREFIX, KEPT_SNIPPET, SNIPPETS_TABLE, content_of
from coughnet.formats.zones import later
from coughnet.study.clock import night_of
from coughnet.study.cutting import RATE, cut_seconds
from coughnet.study.sounds import sounds_of, strata_of, stratified
from coughnet.study.tables import Counted

SNIPPETS = "snippets"

_ASKED = "asked.txt"
_COLUMNS = [
    "path",
    "patient",
    "session",
    "stratum",
    "stands_for",
    "cut_from",
    "cut_at",
]


def is_snippet(file: Path) -> bool:
    return file.parent.name == SNIPPETS and bool(re.fullmatch(KEPT_SNIPPET, file.name))


def keep_snippets(folder: Path, counted: Sequence[Counted], per_night: int) -> int:
    """Cut the snippets that are lacking, write their table, and return how many the folder has."""
    home = folder / SNIPPETS
    held = {file.name for file in home.glob("*.wav") if is_snippet(file)}
    patients = pd.Series([one.member.recording.patient for one in counted])
    table = pd.concat(
        _drawn([counted[at] for at in places], held, per_night)
        for places in patients.groupby(patients).indices.values()
    )

    def cut(lacking: pd.DataFrame) -> None:
        clips = cut_seconds(Path(lacking["file"].iloc[0]), lacking["start"].to_numpy())
        for name, clip in zip(lacking["name"], clips, strict=True):
            with atomic(home / name) as scratch:
                soundfile.write(scratch, clip.clip(-1, 1), RATE, "PCM_24")

    new = table[~table["name"].isin(held)].drop_duplicates("name").sort_values("start")
    list(for_each(cut, (rows for _, rows in new.groupby("cut_from")), "Cutting snippets"))
    # What a night no longer needs is deleted, unless it cannot be cut again or may have an answer.
    present = {one.member.entry.content for one in counted if not one.member.deleted}
    needed = {*table["name"], *_asked(home)}
    spare = {name for name in held - needed if name.partition("-")[0] in present}
    for name in spare:
        (home / name).unlink()
    table = table.assign(path=[f"{SNIPPETS}/{name}" for name in table["name"]])
    table = table.rename(columns={"start": "cut_at"})[_COLUMNS]
    contents = [ID_PREFIX + content_of(folder / path) for path in table["path"]]
    write_csv(folder / SNIPPETS_TABLE, table.assign(**{AUDIO_ID: contents}))
    return len(held) + len(new) - len(spare)


def _drawn(counted: Sequence[Counted], held: set[str], per_night: int) -> pd.DataFrame:
    """One patient's snippets, each with the number of uncorrected sounds that it `stands_for`."""
    sounds = pd.concat(map(_sounds, counted), ignore_index=True)
    sounds["stratum"] = strata_of(sounds)
    at_hand = sounds[~sounds["deleted"] | sounds["name"].isin(held)].sort_values("rank")
    places = [
        night.index[members[:size]]
        for _, night in at_hand.groupby("night")
        for members, size in stratified(night["stratum"].to_numpy(), per_night)
    ]
    sounds["kept"] = sounds.index.isin([place for some in places for place in some])
    groups = sounds.groupby(["night", "stratum", "corrected"])["kept"]
    sounds["stands_for"] = (1 / groups.transform("mean")).mask(sounds["corrected"], 0)
    return sounds[sounds["kept"]].sort_values(["night", "cut_from", "start"])


def _sounds(one: Counted) -> pd.DataFrame:
    """A recording that has no start time is a night of its own."""
    member, content, began = one.member, one.member.entry.content, one.began
    sounds = sounds_of(member.entry, member.threshold)
    sounds["rank"] = generator("snippets", content).random(len(sounds))
    sounds = sounds[sounds["onset"] >= one.repeated_s]
    return sounds.assign(
        night=[str(night_of(later(began, at))) if began else content for at in sounds["onset"]],
        name=[f"{content}-{round(start * 1000)}ms.wav" for start in sounds["start"]],
        file=pd.Series(member.recording.file, sounds.index, object),
        cut_from=ID_PREFIX + content,
        patient=member.recording.patient,
        session=one.session,
        corrected=member.corrected,
        deleted=member.deleted,
    )


def _asked(home: Path) -> list[str]:
    return (home / _ASKED).read_text(errors="replace").split() if (home / _ASKED).exists() else []


def note_asked(folder: Path, paths: Iterable[str]) -> None:
    """Keep these snippets for good, since a person's answers will name them."""
    with (folder / SNIPPETS / _ASKED).open("a") as file:
        file.writelines(f"{Path(path).name}\n" for path in paths)
