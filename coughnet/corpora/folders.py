"""Clips sorted into folders: `patient/label/file`, or one folder with one label."""

from pathlib import Path

from coughnet.audio.folders import list_folder
from coughnet.common.errors import InputError, listed
from coughnet.common.text import tidy
from coughnet.corpora.cutting import Clip, FoundSnippets, Options, cut_clips
from coughnet.formats.ids import patient_from_path
from coughnet.formats.manifest import PARTNER
from coughnet.formats.vocabulary import UNCLEAR_CURE, Vocabulary


def folders(source: Path, options: Options) -> FoundSnippets:
    """`patient/label/file` or `patient/session/label/file`; a label may be any sound's name."""
    vocabulary = Vocabulary(options.cough_labels, options.other_labels)
    listing, clips, unclear = list_folder(source), [], set()
    skipped = listing.skipped + [(file, "is not an audio file") for file in listing.documents]
    for file in listing.audio:
        parts = [tidy(part) for part in file.relative_to(source).parts]
        if len(parts) not in (3, 4):
            skipped.append((file, "is not in patient/label/ or patient/session/label/"))
        elif (label := vocabulary.meaning(parts[-2])) is None:
            unclear.add(str(file.parent))
        elif label == PARTNER:
            skipped.append((file, "is a partner's cough"))
        else:
            session = {"session": parts[1]} if len(parts) == 4 else {}
            clips.append(Clip(file, label, parts[0], parts[-2], session))
    if unclear:
        heading = "It is unclear whether these folders hold coughs:"
        raise InputError(listed(heading, sorted(unclear), UNCLEAR_CURE))
    return cut_clips(clips, options, skipped)


def clips(source: Path, options: Options) -> FoundSnippets:
    """Clips of one class. A subfolder, or else each file, counts as one person."""
    if options.label not in ("cough", "other"):
        raise InputError("The clips layout needs to know the class. Add --label cough or other.")
    found, listing = [], list_folder(source)
    for file in listing.audio:
        person = patient_from_path(file.relative_to(source))
        sound = "cough" if options.label == "cough" else tidy(source.resolve().name)
        found.append(Clip(file, int(options.label == "cough"), person, sound))
    return cut_clips(found, options, listing.skipped)
