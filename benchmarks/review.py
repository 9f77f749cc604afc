"""What 100 answers are worth in simulated homes that a model finds hard.

Each person gets two busy nights, mixed from different takes of their coughs and of the homes
cohort's household sounds. The first night is reviewed, with answers from its known labels, and the
second is the test. With --people homes, they are the patients in whose first night of that cohort
the model errs most. With --people coughvid, they are the people of COUGHVID's test part, whose
coughs are hand-labelled, in whose simulated first night it errs most.

With --made-up, it only checks the intervals of `estimate`, on made-up findings with no audio.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from held_out import COUGHVID
from measure import DATA

import coughnet
from coughnet.detection.findings import Detection, Findings
from coughnet.detection.steps import LEAST_LOGIT, to_probabilities
from coughnet.formats.labels.vocabulary import read_track
from coughnet.reviewing.estimation import estimates
from coughnet.reviewing.pool import ReviewPool, count_pool, some_unscored, unscored_starts
from coughnet.reviewing.review import select
from coughnet.simulation.takes import read_takes
from coughnet.study.findings import write_findings
from coughnet.study.snippets import sounds_of

HOMES = DATA / "homes" / "recordings.csv"
ITEMS, SAMPLES = 100, 100
DESIGN = """
sessions: 2
minutes: {minutes}
coughs: {coughs}
others_per_minute: 14
kinds_per_home: null
snr_db: [15, 30]
sample_rate: 8000
"""
MADE_UP_COUGHS, THRESHOLD = 120, 0.8
# The means and the deviation of the logits of a patient's coughs, which are shared among the means.
PATIENTS = {
    "well heard": ([5], 2.5),
    "half heard": ([1.4], 2.5),
    "all but missed": ([-5], 3.5),
    "one of two kinds never scored": ([5, -20], 2.5),
}


def errors(recordings: Path, out: Path, checkpoint: Path | None) -> pd.DataFrame:
    count = coughnet.count(recordings, checkpoint=checkpoint, workers=1, out=out)
    table = coughnet.score(count.out, recordings, out=out / "score").table
    return table.assign(errors=table["missed"] + table["false"])


def manifest(rows: pd.DataFrame, folder: Path, path: Path) -> Path:
    files = {name: [folder.resolve() / each for each in rows[name]] for name in ("path", "labels")}
    rows.assign(**files).to_csv(path, index=False)
    return path


def cohort_coughs(path: Path, patients: list[str]) -> Path:
    """A manifest of the dry Coswara coughs that these patients' homes were made from."""
    events = pd.read_csv(DATA / "coswara" / "events.csv")
    events = events.rename(columns={"start": "onset", "end": "offset"})
    events["patient"] = events["path"].str.split("/").str[2]
    events["path"] = [DATA.resolve() / "coswara" / name for name in events["path"]]
    events["start"] = (events["onset"] - 0.2).clip(0)
    events[events["patient"].isin(patients)].to_csv(path, index=False)
    return path


def hardest(recordings: Path, folder: Path, options: argparse.Namespace) -> list[str]:
    first = pd.read_csv(recordings).query("session == 'night1'")
    first_nights = manifest(first, recordings.parent, folder / "first.csv")
    ranked = errors(first_nights, folder / "first", options.checkpoint)
    return list(ranked.nlargest(options.homes, "errors")["patient"])


def with_several_bouts(path: Path) -> Path:
    """The people of COUGHVID's test part who need not repeat a cough in their second night."""
    takes = pd.Series([take.person for take in read_takes(COUGHVID, 1, 8000)])
    table = pd.read_csv(COUGHVID)
    return manifest(table[table["patient"].isin(takes[takes.duplicated()])], COUGHVID.parent, path)


def hard_homes(folder: Path, options: argparse.Namespace) -> pd.DataFrame:
    """The rows of their recordings, which lie in the subfolder `homes`."""
    (folder / "design.yaml").write_text(
        DESIGN.format(minutes=options.minutes, coughs=4 * options.minutes)
    )
    if options.people == "homes":
        coughs = cohort_coughs(folder / "coughs.csv", hardest(HOMES, folder, options))
    else:
        coughs = with_several_bouts(folder / "coughs.csv")
    scenes = coughnet.simulate(
        out=folder / "homes",
        design=folder / "design.yaml",
        people=pd.read_csv(coughs)["patient"].nunique(),
        coughs=coughs,
        others=coughnet.prepare(
            "labelled", HOMES, most_unlabelled=0, out=folder / "others.csv"
        ).out,
        rooms=DATA / "rooms",
        backgrounds=DATA / "noise" / "bg_noise8.ogg",
        seed=options.seed,
    ).out
    table = pd.read_csv(scenes / "recordings.csv")
    if options.people == "homes":
        return table
    return table[table["patient"].isin(hardest(scenes / "recordings.csv", folder, options))]


def answered(sounds: pd.DataFrame, onsets: np.ndarray) -> pd.DataFrame:
    """A faultless listener's answers."""
    begun = onsets.searchsorted(sounds["start"] + 0.5) > onsets.searchsorted(sounds["start"])
    return sounds.assign(label=np.where(begun, "cough", "other"))


def intervals(count: Path, onsets: np.ndarray) -> Iterator[dict]:
    """The estimates from many random samples, each as `review` would draw it."""
    pool = count_pool(count, [])
    sounds = answered(pool.sounds, onsets)
    is_cough = (sounds["label"] == "cough") & sounds["model_score"].notna()
    precision = is_cough[sounds["counted"]].mean()
    for seed in range(SAMPLES):
        selection = select(pool, ITEMS, 0.4, seed, [])
        items = selection.items.assign(answer=sounds["label"])
        (row,) = estimates(items, selection.strata, {}).itertuples()
        yield {
            "coughs": len(onsets),
            "scored": is_cough.sum(),
            "counted": row.counted,
            "estimate": row.corrected,
            "low": row.corrected_low,
            "high": row.corrected_high,
            "covers_all": row.corrected_low <= len(onsets) <= row.corrected_high,
            "covers_scored": row.corrected_low <= is_cough.sum() <= row.corrected_high,
            "covers_precision": row.precision_low <= precision <= row.precision_high,
        }


def made_up_night(folder: Path, patient: str, events: int, seed: int) -> Iterator[dict]:
    """One review of a night with so many gate events, with and without its unscored sounds."""
    rng, (means, deviation) = np.random.default_rng(seed), PATIENTS[patient]
    onsets = rng.choice(8 * 3600, events, replace=False) + rng.uniform(0.1, 0.9, events)
    logits = rng.normal(-8, 2.5, events)
    logits[:MADE_UP_COUGHS] = rng.normal(np.resize(means, MADE_UP_COUGHS), deviation)
    found = Findings(8 * 3600, gated_seconds=list(onsets.astype(int)))
    scored = logits > LEAST_LOGIT
    for at, score in sorted(zip(onsets[scored], to_probabilities(logits[scored]), strict=True)):
        kind = found.coughs if score >= THRESHOLD else found.near_misses
        kind.append(Detection(at, at + 0.3, score, -20, 1.0))
    stored = write_findings(folder, "night", f"{seed:016}", "", found)
    sounds = sounds_of(stored, THRESHOLD).assign(stands_for=1.0)
    starts = unscored_starts(stored, 0)
    every = pd.concat([sounds, some_unscored(starts, stored)], ignore_index=True)
    for sampled, rows, unscored in ("all", every, {"a": len(starts)}), ("scored", sounds, {}):
        pool = ReviewPool(rows.assign(patient="a", path="a", label=""), unscored=unscored)
        selection = select(pool, ITEMS, 0.4, seed, [])
        items = answered(selection.items, np.sort(onsets[:MADE_UP_COUGHS]))
        (row,) = estimates(items.assign(answer=items["label"]), selection.strata, {}).itertuples()
        yield {"patient": patient, "events": events, "sampled": sampled, "counted": row.counted} | {
            "low": row.corrected_low,
            "high": row.corrected_high,
            "holds": row.corrected_low <= MADE_UP_COUGHS <= row.corrected_high,
        }


def made_up_intervals() -> pd.DataFrame:
    """For each kind of patient and home: the median interval, and how often it holds."""
    with tempfile.TemporaryDirectory() as scratch:
        nights = product(PATIENTS, (600, 6000), range(SAMPLES))
        rows = [row for night in nights for row in made_up_night(Path(scratch), *night)]
    groups = pd.DataFrame(rows).groupby(["patient", "events", "sampled"], sort=False)
    return groups.agg({"counted": "median", "low": "median", "high": "median", "holds": "mean"})


def trial(home: pd.DataFrame, scenes: Path, folder: Path, options: argparse.Namespace) -> tuple:
    patient, checkpoint, seed = home["patient"].iloc[0], options.checkpoint, options.seed
    folder.mkdir()
    seen, unseen = (manifest(home[n : n + 1], scenes, folder / f"night{n}.csv") for n in (0, 1))
    count = coughnet.count(seen, checkpoint=checkpoint, workers=1, out=folder / "count").out
    onsets = np.array([c.start for c in read_track(scenes / home["labels"].iloc[0]).coughs])
    sounds = count_pool(count, []).sounds.dropna(subset="model_score")
    choices = {
        "reviewed": coughnet.review(count, items=ITEMS, seed=seed, out=folder / "review").table,
        "random": sounds.sample(min(ITEMS, len(sounds)), random_state=seed),
    }
    before = errors(unseen, folder / "before", checkpoint).iloc[0]
    row = {"patient": patient[:6], "sounds": len(sounds), "before": before["errors"]}
    for name, items in choices.items():
        answers = answered(items, onsets)[["path", "start", "label", "patient", "session"]]
        answers.to_csv(folder / f"{name}.csv", index=False)
        tuned = coughnet.finetune(
            folder / f"{name}.csv",
            patient=patient,
            sessions=["night1"],
            checkpoint=checkpoint,
            seed=seed,
            out=folder / name,
        )
        kept = tuned.summary["outcome"] != "adapted"
        after = before if kept else errors(unseen, folder / name / "count", tuned.out).iloc[0]
        row |= {name: after["errors"], f"{name}_missed": after["missed"], f"{name}_kept": kept}
    return row | {"before_missed": before["missed"]}, pd.DataFrame(intervals(count, onsets)).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path, nargs="?", help="By default the shipped model.")
    parser.add_argument("--people", choices=["homes", "coughvid"], default="homes")
    parser.add_argument("--homes", type=int, default=8)
    parser.add_argument("--minutes", type=int, default=25, help="The length of each night.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="A new folder in which to keep the runs.")
    parser.add_argument("--made-up", action="store_true")
    options = parser.parse_args()
    if options.made_up:
        print(made_up_intervals().to_string())
        return
    logging.getLogger("coughnet").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        folder, results = options.out or Path(scratch), []
        folder.mkdir(parents=True, exist_ok=True)
        for patient, home in hard_homes(folder, options).groupby("patient"):
            print(f"Home {len(results) + 1}, after {time.process_time():.0f} CPU s", flush=True)
            results.append(trial(home, folder / "homes", folder / patient, options))
    tuning, coverage = (pd.DataFrame(part) for part in zip(*results, strict=True))
    print("Missed and false coughs in the second night:", tuning.to_string(index=False), sep="\n")
    total = tuning[["before", "reviewed", "random"]].sum()
    for name in ("reviewed", "random"):
        removed = 1 - total[name] / total["before"]
        print(
            f"{ITEMS} {name} items: {total['before']} errors to {total[name]} ({removed:.0%} fewer)"
        )
    print(
        f"Means of {SAMPLES} samples of the first night:", coverage.round(2).to_string(), sep="\n"
    )
    print(coverage.filter(like="covers").mean().round(3).to_string())
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
