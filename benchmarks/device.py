"""What goes on a device: the coughs of an int8 file, and a `Monitor`'s cost over a night."""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import COUGHNET, DATA, run

import coughnet
from coughnet.audio.stream import read
from coughnet.models.paths import checkpoint_path

RATE, BLOCK = 16000, 1600


def stream(hours: float) -> None:
    """Simulated: one busy home's two minutes, and then eight minutes of hiss, again and again."""
    home = read(min(DATA.glob("homes/audio/*.ogg")), RATE)
    hiss = np.random.default_rng(0).normal(0, 0.001, 120 * RATE).astype(np.float32)
    monitor, began = coughnet.Monitor(sample_rate=RATE), time.process_time()
    fed, delays, peaks_mb = 0, [], []
    while fed < hours * 3600 * RATE:
        for sound in (home, *[hiss] * 4):
            for block in np.split(sound, range(BLOCK, len(sound), BLOCK)):
                fed += len(block)
                delays += [fed / RATE - cough.start for cough in monitor.feed(block)]
        peaks_mb.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    print(
        f"A stream of {hours:g} h: {len(delays)} coughs, each after {min(delays):.1f} to "
        f"{max(delays):.1f} s; {(time.process_time() - began) / hours:.1f} CPU s an hour; peak "
        f"{peaks_mb[0]:.0f} MB after ten minutes and {peaks_mb[-1]:.0f} MB at the end"
    )


def int8(folder: Path) -> None:
    run([*COUGHNET, "export", "--int8", "--out", folder / "int8.onnx"])
    for file in (checkpoint_path(None).with_suffix(".onnx"), folder / "int8.onnx"):
        for corpus in ("coughvid", "meetings"):
            manifest, out = DATA / corpus / "test.csv", folder / file.stem / corpus
            coughnet.count(manifest, checkpoint=file, out=out)
            scored = coughnet.score(out, manifest, out=out / "score").summary
            print(
                f"{file.name}, {file.stat().st_size / 1e6:.2f} MB, on {corpus}: counts "
                f"{scored['detected']}, recall {scored['recall']:.3f}, F1 {scored['f1']:.3f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8)
    stream(parser.parse_args().hours)
    with tempfile.TemporaryDirectory() as folder:
        int8(Path(folder))


if __name__ == "__main__":
    main()
