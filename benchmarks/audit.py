"""The CPU time that the checks of labels and copies add to a run, with a cold and a warm cache."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from coughnet.audio.decode import open_audio
from coughnet.data.leakage import with_copies_linked
from coughnet.data.leakage.signatures import signature_of
from coughnet.data.sources import open_manifest
from coughnet.models.audit import audit


def cpu_seconds(work: Callable[..., object], *arguments: object) -> float:
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest", type=Path)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["COUGHNET_CACHE"] = cache
        source = open_manifest(parser.parse_args().manifest)
        signing = 0.0
        for file in source.cohort.rows["file"].unique():
            with open_audio(Path(file)) as decoder:  # A run decodes it anyway.
                signing += cpu_seconds(signature_of, list(decoder.blocks()), decoder.sample_rate)
        linking = cpu_seconds(with_copies_linked, source.cohort.rows)
        cold, warm = (cpu_seconds(audit, source.cohort, source.tracks) for _ in range(2))
    print(f"Cold: {signing + linking + cold:.1f} CPU seconds. Warm: {linking + warm:.2f}.")


if __name__ == "__main__":
    main()
