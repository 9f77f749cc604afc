"""ESC-50: `audio/` and `meta/esc50.csv`. Clips from one source recording count as one patient."""

import re
from pathlib import Path

from coughnet.common.text import read_text
from coughnet.corpora.cutting import Clip, FoundSnippets, Options, cut_clips
from coughnet.formats.tables import read_table


def esc50(source: Path, options: Options) -> FoundSnippets:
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
            clips.append(Clip(file, label, patient, row.category, {"licence": row.licence}))
    return cut_clips(clips, options, skipped)


def _licences(source: Path, names: list[str]) -> list[str]:
    """As published, the corpus gives each clip's licence in its credits."""
    credits = read_text(source / "LICENSE") if (source / "LICENSE").is_file() else ""
    known = dict(re.findall(r"^- \[(\d-\d+-\w)\.\w+\].*\[([^\]]+)\]\s*$", credits, re.MULTILINE))
    return [known.get(name.rsplit("-", 1)[0], "") for name in names]
