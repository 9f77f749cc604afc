"""Make snippets from audio as it is arranged on disk, with one recipe for each layout."""

import re
from collections.abc import Callable
from pathlib import Path

from coughnet.audio.folders import list_folder
from coughnet.common.errors import InputError, grouped, listed, suggestion
from coughnet.common.text import number, read_text, tidy
from coughnet.corpora.cutting import Clip, FoundSnippets, Options, cut_clips
from coughnet.corpora.labelled import labelled
from coughnet.formats.ids import patient_by_pattern, patient_from_path, require_a_person_each
from coughnet.formats.labels.vocabulary import UNCLEAR_CURE, Vocabulary
from coughnet.formats.manifest import PARTNER
from coughnet.formats.tables import read_table

# Each kind of sound was recorded in two manners; these stand in for two sessions.
_SECOND_TAKE = ("cough-shallow", "breathing-shallow", "counting-fast", "vowel-e")


def folders(source: Path, options: Options) -> FoundSnippets:
    """`patient/label/file` or `patient/session/label/file`; a label may be any sound's name."""
    vocabulary = Vocabulary(options.cough_labels, options.other_labels)
    listing, clips, unclear = list_folder(source), [], set()
    skipped = listing.skipped + [(file, "is not an audio file") for file in listing.documents]
    for file in listing.audio:
        parts = [tidy(part) for part in file.relative_to(source).parts]
        if len(parts) not in ((2, 3, 4) if options.patient_pattern else (3, 4)):
            skipped.append((file, "is not in patient/label/ or patient/session/label/"))
        elif (label := vocabulary.meaning(parts[-2])) is None:
            unclear.add(str(file.parent))
        elif label == PARTNER or vocabulary.is_unsure(parts[-2]):
            skipped.append((file, "is a partner's cough" if label else "is of neither class"))
        else:
            patient = patient_by_pattern(Path(*parts), options.patient_pattern) or parts[0]
            above = parts[1:-2] or [folder for folder in parts[:-2] if folder != patient]
            session = {"session": above[0]} if above else {}
            clips.append(Clip(file, label, patient, parts[-2], session))
    if unclear:
        heading = "It is unclear whether these folders hold coughs:"
        raise InputError(listed(heading, sorted(unclear), UNCLEAR_CURE))
    return cut_clips(clips, options, skipped)


def clips(source: Path, options: Options) -> FoundSnippets:
    """Clips of one class. A subfolder, or else each file, counts as one person."""
    if options.label not in ("cough", "other"):
        raise InputError("The clips layout needs to know the class. Add --label cough or other.")
    found, listing = [], list_folder(source)
    if not (options.patient_pattern or options.training_only):
        require_a_person_each(file.relative_to(source) for file in listing.audio)
    for file in listing.audio:
        name = file.relative_to(source)
        person = patient_by_pattern(name, options.patient_pattern) or patient_from_path(name)
        sound = "cough" if options.label == "cough" else tidy(source.resolve().name)
        found.append(Clip(file, int(options.label == "cough"), person, sound))
    return cut_clips(found, options, listing.skipped)


def coswara(source: Path, options: Options) -> FoundSnippets:
    """Coswara: `Extracted_data/date/subject/sound.wav`, with quality labels in `annotations/`."""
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
            subject = (
                patient_by_pattern(file.relative_to(source), options.patient_pattern) or subject
            )
            clips.append(Clip(file, int(sound.startswith("cough")), subject, sound, session))
    return cut_clips(clips, options, skipped)


def esc50(source: Path, options: Options) -> FoundSnippets:
    """ESC-50: `audio/` and `meta/esc50.csv`. The clips of one source recording are one patient."""
    meta = read_table(source / "meta" / "esc50.csv", ["filename", "category", "src_file"])
    if "licence" not in meta:
        meta["licence"] = _licences(source, list(meta["filename"]))
    clips, skipped = [], []
    for row in meta.itertuples():
        file = source / "audio" / row.filename
        fold = int(row.filename[0]) if row.filename[:1].isdigit() else None
        if options.folds and fold not in options.folds:
            skipped.append((file, f"is in fold {fold}"))
        elif options.licences and row.licence not in options.licences:
            skipped.append((file, f"has the licence {row.licence or 'unknown'}"))
        else:
            label, patient = int(row.category == "coughing"), f"esc50-{row.src_file}"
            patient = patient_by_pattern(Path(row.filename), options.patient_pattern) or patient
            clips.append(Clip(file, label, patient, row.category, {"licence": row.licence}))
    return cut_clips(clips, options, skipped)


def _licences(source: Path, names: list[str]) -> list[str]:
    """Each clip's licence, from the credits that are published with ESC-50."""
    credits = read_text(source / "LICENSE") if (source / "LICENSE").is_file() else ""
    known = dict(re.findall(r"^- \[(\d-\d+-\w)\.\w+\].*\[([^\]]+)\]\s*$", credits, re.MULTILINE))
    return [known.get(name.rsplit("-", 1)[0], "") for name in names]


_RECIPES: dict[str, Callable[[Path, Options], FoundSnippets]] = {
    recipe.__name__: recipe for recipe in (labelled, folders, clips, coswara, esc50)
}


def find_snippets(layout: str, source: Path, options: Options) -> FoundSnippets:
    """The snippets of a corpus in one of the layouts. Raises `InputError` if there are none."""
    if layout not in _RECIPES:
        raise InputError(f"There is no layout '{layout}'. {suggestion(layout, _RECIPES)}")
    if not (source.is_dir() or (layout == "labelled" and source.exists())):
        raise InputError(f"{source} is not a folder. Check the path.")
    found = _RECIPES[layout](source, options)
    if not found.rows:
        reasons = grouped(found.skipped)
        cure = f"Check that it has the '{layout}' layout (see `coughnet prepare --help`)."
        raise InputError(listed(f"{source} gave no snippet.", reasons, cure))
    return found
