"""The layouts by name."""

from collections.abc import Callable
from pathlib import Path

from coughnet.common.errors import InputError, grouped, listed, suggestion
from coughnet.corpora.coswara import coswara
from coughnet.corpora.cutting import FoundSnippets, Options
from coughnet.corpora.esc50 import esc50
from coughnet.corpora.folders import clips, folders
from coughnet.corpora.labelled import labelled

_RECIPES: dict[str, Callable[[Path, Options], FoundSnippets]] = {
    recipe.__name__: recipe for recipe in (labelled, folders, clips, coswara, esc50)
}


def find_snippets(layout: str, source: Path, options: Options) -> FoundSnippets:
    """The snippets of a corpus; at least one."""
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
