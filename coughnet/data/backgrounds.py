"""The recordings that augmentation mixes into training audio, which must not be tested on."""

import pandas as pd

from coughnet.common.config import Augment
from coughnet.common.errors import InputError, listed
from coughnet.data.cohort import marked_files
from coughnet.data.leakage import shares_recording


def mixed_in(settings: Augment) -> pd.DataFrame | None:
    """The `file` and the `marks` of each background and room that these settings use."""
    used = [(settings.backgrounds, settings.noise), (settings.rooms, settings.reverb)]
    files = [marked_files(source) for source, share in used if source and share]
    return pd.concat(files, ignore_index=True) if files else None


def require_untested(files: pd.DataFrame | None, tested: pd.DataFrame, section: str) -> None:
    """Augmented audio is made once for all folds, so a file cannot be left out of one of them."""
    if files is not None and (shared := shares_recording(files, tested)).any():
        heading = (
            f"These files of {section}.backgrounds or {section}.rooms hold audio of a test "
            "patient's recording, which would be mixed into the training data:"
        )
        cure = "Take them out, or use recordings of people who are not tested."
        raise InputError(listed(heading, list(map(str, files["file"][shared])), cure))
