"""Coswara: `Extracted_data/date/subject/sound.wav`, with quality labels in `annotations/`."""

from pathlib import Path

from coughnet.audio.folders import list_folder
from coughnet.common.errors import InputError
from coughnet.common.text import number
from coughnet.corpora.cutting import Clip, FoundSnippets, Options, cut_clips
from coughnet.formats.tables import read_table

# Each kind of sound was recorded in two manners; these stand in for two sessions.
_SECOND_TAKE = ("cough-shallow", "breathing-shallow", "counting-fast", "vowel-e")


def coswara(source: Path, options: Options) -> FoundSnippets:
    if not (source / "Extracted_data").is_dir():
        raise InputError(f"{source} has no Extracted_data folder. Give Coswara's top folder.")
    quality: dict[str, float | None] = {}
    for sheet in sorted((source / "annotations").glob("*_labels.csv")):
        table = read_table(sheet, ["filename", "quality"])
        quality.update(zip(table["filename"], map(number, table["quality"]), strict=True))
    listing = list_folder(source / "Extracted_data")
    clips, skipped = [], listing.skipped
    for file in listing.audio:
        subject, sound = file.parent.name, file.stem
        rating = quality.get(f"{subject}_{sound}")
        if rating is not None and rating < options.min_quality:
            skipped.append((file, f"has the corpus's quality label {rating:g}"))
        else:
            session = {"session": "b" if sound in _SECOND_TAKE else "a"}
            clips.append(Clip(file, int(sound.startswith("cough")), subject, sound, session))
    return cut_clips(clips, options, skipped)
