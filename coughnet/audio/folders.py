"""Find the recordings in a folder, and account for everything else in it."""

import logging
import os
import re
from collections import Counter, deque
from dataclasses import dataclass, field
from pathlib import Path

from coughnet.common.errors import examples, grouped, listed
from coughnet.common.text import encodable

_AUDIO_SUFFIX = re.compile(
    r"\.(3g2|3ga|3gpp?|aac|ac3|adts|aif[cf]?|amr|asf|au|avi|awb|bwf|caf|flac|m2ts|m4[abrv]|mk[av]"
    r"|mov|mp[234a]|mpga|mts|og[agv]|opus|qt|rf64|snd|sph|spx|ts|w64|wave?|web[am]|wm[av]|wv)$",
    re.IGNORECASE,
)
_DOCUMENT_SUFFIX = re.compile(
    r"\.(ann|csv|docx?|eaf|heic|html|jpe?g|json|lab|log|md|npz|pdf|pfsx|png|svl|textgrid|tsv|txt"
    r"|xlsx?|xml|ya?ml)$",
    re.IGNORECASE,
)
# Backups, unfinished downloads and cameras' previews would count a recording a second time.
_COPY_SUFFIX = re.compile(
    r"(\.(bak|old|orig|tmp|part|partial|crdownload|filepart|lr[vf])|~)$", re.IGNORECASE
)
_AUDIO_MAGIC = re.compile(
    rb"(RIF[FX]|RF64|BW64).{4}(WAVE|AVI )|FORM.{4}AIF|riff\x2e\x91|fLaC|OggS|caff|wvpk|\.snd"
    rb"|NIST_1A|#!AMR|ID3[\x02-\x04]|.{4}(ftyp(?!hei|mif|avif|crx)|moov|mdat)|\x1a\x45\xdf\xa3"
    rb"|\x30\x26\xb2\x75|\x0b\x77|\xff[\xe2\xe3\xf0-\xfd]|(.{4})?G(.{187}(.{4})?G){2}",
    re.DOTALL,
)
_SYSTEM_FOLDER = re.compile(
    r"\..*|\$recycle\.bin|recycle[rd]|system volume information|found\.\d{3}|lost\+found|lost\.dir"
    r"|__macosx|network trash folder|temporary items|trashbox|[#~]snapshot|#recycle"
    r"|@(eadir|recycle|recently-snapshot|transcode|tmp|sharebin|syno.*|__thumb)",
    re.IGNORECASE,
)
_SYSTEM_FILE = re.compile(r"\._.*|thumbs\.db|desktop\.ini|~\$.*", re.IGNORECASE | re.DOTALL)

_log = logging.getLogger(__name__)


@dataclass
class Listing:
    """What lies at any depth below a folder, in a fixed order.

    Attributes:
        documents: Text, tables and pictures, which no one would expect to be counted.
        skipped: Whatever else was passed over, with the reason.
    """

    audio: list[Path] = field(default_factory=list)
    documents: list[Path] = field(default_factory=list)
    skipped: list[tuple[Path, str]] = field(default_factory=list)


def has_audio_suffix(name: str) -> bool:
    return bool(_AUDIO_SUFFIX.search(name))


def list_folder(top: Path) -> Listing:
    """Walk a folder and the folders that it links to, each once."""
    found, todo = Listing(), deque([top])
    seen: dict[Path, Path] = {}
    while todo:
        folder = todo.popleft()
        real = folder.resolve()
        if real in top.resolve().parents:
            found.skipped.append((folder, f"is a link to a folder that holds {top}"))
            continue
        if seen.setdefault(real, folder) != folder:
            found.skipped.append((folder, f"is the same folder as {seen[real]}"))
            continue
        try:
            entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
        except OSError as error:
            found.skipped.append((folder, f"cannot be opened ({error.strerror})"))
            continue
        for entry in entries:
            path = folder / entry.name
            try:
                if not entry.is_dir():
                    _classify_file(path, found)
                elif _SYSTEM_FOLDER.fullmatch(entry.name):
                    found.skipped.append((path, "is a hidden or system folder"))
                elif entry.is_symlink():  # Links come last, so that a folder keeps its own name.
                    todo.append(path)
                else:
                    todo.appendleft(path)
            except OSError as error:
                found.skipped.append((path, f"cannot be opened ({error.strerror})"))
    return Listing(sorted(found.audio), sorted(found.documents), sorted(found.skipped))


def audio_files(folder: Path, passed_over: list[str] | None = None) -> list[Path]:
    """The audio files below a folder, in a fixed order, with a warning of what is passed over.

    Args:
        passed_over: A list to add all of that to, since the warning shortens a long one.
    """
    found = list_folder(folder)
    if found.skipped:
        _log.warning(listed(f"Passed over in {folder}:", grouped(found.skipped)))
    if passed_over is not None:
        passed_over += [encodable(f"{path} {reason}") for path, reason in found.skipped]
    stems = Counter(file.with_suffix("") for file in found.audio if has_audio_suffix(file.name))
    if twins := [f"{stem}.*" for stem, files in stems.items() if files > 1]:
        _log.warning(
            "Some recordings differ only in their extension, and each is used: %s. If they hold "
            "the same sound, like a video and its audio, move one of them away.",
            examples(twins),
        )
    return found.audio


def _classify_file(path: Path, found: Listing) -> None:
    name = path.name
    if _SYSTEM_FILE.fullmatch(name):
        return
    if name.startswith("."):
        if name.endswith(".icloud"):
            found.skipped.append((path, "stands for a file that iCloud has not downloaded"))
        elif has_audio_suffix(name):
            found.skipped.append((path, "is a hidden file"))
    elif not path.is_file():
        found.skipped.append((path, "is not a file" if path.exists() else "is a broken link"))
    elif has_audio_suffix(name):
        found.audio.append(path)
    elif _DOCUMENT_SUFFIX.search(name):
        found.documents.append(path)
    elif _COPY_SUFFIX.search(name):
        found.skipped.append((path, "is a backup, a preview or an unfinished copy"))
    else:
        with path.open("rb") as file:
            head = file.read(400)
        if _AUDIO_MAGIC.match(head):
            found.audio.append(path)
        elif head.isascii() and b"\0" not in head:
            found.documents.append(path)
        else:
            found.skipped.append((path, "is not audio in a known format"))
