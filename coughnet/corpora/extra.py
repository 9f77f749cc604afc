"""Open the training-only data that a config names."""

from pathlib import Path

from coughnet.common.cache import cached
from coughnet.common.config import Extra
from coughnet.common.files import digest, write_csv
from coughnet.corpora.cutting import Options
from coughnet.corpora.layouts import harvest
from coughnet.formats.cohort import Cohort, open_cohort

_RECIPE_REVISION = 1


def open_extra(extra: Extra, skip_bad: bool) -> Cohort:
    layout = extra.layout
    if layout is None:
        return open_cohort(extra.source, skip_bad)
    options = Options(extra.label, extra.licences, others_per_clip=extra.others_per_clip)

    def write(path: Path) -> None:
        write_csv(path, harvest(layout, extra.source, options).table(path.parent))

    top = extra.source if extra.source.is_dir() else extra.source.parent
    files = [(file, file.stat()) for file in sorted(top.rglob("*")) if file.is_file()]
    state = [(file, stat.st_size, stat.st_mtime_ns) for file, stat in files]
    name = digest(_RECIPE_REVISION, extra.model_dump(exclude={"copies"}), state)
    return cached(f"corpus-{name}.csv", write, open_cohort)
