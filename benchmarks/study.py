"""The cost of the tables and the report of a study of 28 patients, 90 nights and 8 files a night.

The counts are made up, and no audio is read: this times all that `count` does besides counting.
"""

import argparse
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from coughnet.detection.findings import Detection, Findings
from coughnet.formats.recordings import Recording
from coughnet.formats.start_times.zones import Zones, later
from coughnet.report.counts import write_count_report
from coughnet.study.files import CountedFile
from coughnet.study.findings import write_findings
from coughnet.study.tables import write_tables
from coughnet.study.upgrade import open_findings

PATIENTS, NIGHTS, FILES = 28, 90, 8
ZONES = Zones.named("Europe/Amsterdam", None)


def made_up(rng: np.random.Generator, bouts_per_hour: float, dead: bool) -> Findings:
    def sounds(onsets: np.ndarray, low: float, high: float) -> list[Detection]:
        return [
            Detection(at, at + 0.3, rng.uniform(low, high), -20, 1e-3) for at in onsets.round(2)
        ]

    if dead:
        return Findings(3600, gated_seconds=[])
    starts = rng.choice(719, min(rng.poisson(bouts_per_hour), 700), replace=False) * 5.0
    onsets = np.sort([at + 0.4 * n for at in starts for n in range(rng.integers(1, 5))])
    others = np.sort(rng.uniform(0, 3599, 20))
    return Findings(3600, sounds(onsets, 0.7, 1), sounds(others, 0, 0.7), [*range(0, 3600, 12)])


def study(folder: Path) -> list[Recording]:
    """With a flare-up for each patient, and with missing, short and silent nights."""
    rng, recordings = np.random.default_rng(0), []
    for patient in range(PATIENTS):
        usual, flare = rng.lognormal(0.5, 1), rng.integers(NIGHTS)
        first = datetime(2026, 1, 5, 22 + patient % 2, tzinfo=ZONES.home) + timedelta(
            days=3 * patient
        )
        for night in range(NIGHTS):
            luck, rate = rng.random(), usual * (1 + 3 * np.exp(-(((night - flare) / 4) ** 2)))
            for hour in range(0 if luck < 0.03 else 3 if luck < 0.06 else FILES):
                when = later(first + timedelta(days=night), 3600 * hour)
                stem = f"P{patient + 1:02}-{when:%Y%m%d_%H%M%S}"
                file = folder / f"{stem}.wav"
                recordings.append(Recording(file, file.name, stem[:3], "", None, when, "file name"))
                found = made_up(rng, rate * (0.4 + abs(hour - 3.5) / 3), luck > 0.995)
                if not (folder / "findings" / f"{stem}.npz").exists():
                    write_findings(folder, stem, f"{len(recordings):016}", "", found)
    return recordings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/made-up-study"))
    folder = parser.parse_args().out
    recordings, times = study(folder), [time.process_time()]
    stored = {each.file.stem: each for each in open_findings(folder)}
    files = [CountedFile(each, each.name, stored[each.file.stem], 0.7) for each in recordings]
    summary = write_tables(folder, files, ZONES)
    times.append(time.process_time())
    facts = {"method": "model", "model": "made-up", "operating_point": "none"}
    write_count_report(folder, summary | facts, False)
    tables_s, report_s = np.diff([*times, time.process_time()])
    print(
        f"{len(files):,} files with {summary['coughs']:,} coughs: tables in {tables_s:.0f} and "
        f"the report in {report_s:.0f} CPU seconds; {folder / 'report.html'} has "
        f"{(folder / 'report.html').stat().st_size / 1e6:.1f} MB"
    )


if __name__ == "__main__":
    main()
