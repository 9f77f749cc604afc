"""Each paper's own analysis on the public recordings. Name the parts to run; by default all."""

import argparse
import json
import tempfile
from pathlib import Path

import pandas as pd
from measure import DATA

import coughnet

TRAIN, TEST = (DATA / "coughvid" / f"{name}.csv" for name in ("train", "test"))
HOMES = DATA / "homes" / "snippets.csv"


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)


def prepared(folder: Path, **options: float) -> list[Path]:
    return [
        coughnet.prepare("labelled", source, out=folder / source.name, **options).out
        for source in (TRAIN, TEST)
    ]


def counted(recordings: Path, out: Path, **options: object) -> dict:
    count = coughnet.count(recordings, out=out / "count", workers=1, **options)
    return coughnet.score(count.out, recordings, out=out / "score").summary


def frames(folder: Path, options: argparse.Namespace) -> None:
    """Lúcio's and Teyhouee's frame models, against hand-made boundaries and against energy."""
    by_hand = prepared(folder)
    by_energy = [path.with_stem(f"{path.stem}-unbounded") for path in by_hand]
    for source, target in zip(by_hand, by_energy, strict=True):
        pd.read_csv(source).drop(columns="phases").to_csv(target, index=False)
    for model in ("knn", "hmm", "hmm-univariate"):
        figures = {}
        for truth, (train, test) in {"hand": by_hand, "energy": by_energy}.items():
            out = folder / f"{model}-{truth}"
            trained = coughnet.train(train, model=model, out=out / "train").out
            tested = coughnet.evaluate(test, checkpoint=trained, out=out / "evaluate").summary
            figures[truth] = tested["model_figures"] | {"snippet_auc": tested["pooled_auc"]}
        show(f"{model} in snippets, by where the true frames come from", pd.DataFrame(figures))
        out = folder / f"{model}-hand"
        whole = counted(TEST, out, checkpoint=out / "train", method="frames")
        names = [name for name in whole if name.startswith(("bout_", "fit_", "frame_"))]
        show(f"{model} in whole recordings", pd.Series(whole)[["recall", "precision", *names]])


def selectors(folder: Path, options: argparse.Namespace) -> None:
    """Chen's Table 2: clips of 5 s, and a fixed test set."""
    train, test = prepared(folder, duration_s=5)
    result = coughnet.sweep(train, test=test, settings={"model.duration_s": 5}, out=folder / "run")
    figures = (result.out / "runs" / name / "summary.json" for name in result.table["run"])
    cutoffs = pd.DataFrame(json.loads(path.read_text())["model_figures"] for path in figures)
    for name, manifest in (("Training", train), ("Test", test)):
        print(name, "clips by label:", pd.read_csv(manifest)["label"].value_counts().to_dict())
    show("Chen's Table 2", result.table[list(result.shown)].join(cutoffs))
    show("Components in common", pd.DataFrame(result.summary["overlap"]))


def topologies(folder: Path, options: argparse.Namespace) -> None:
    """den Brinker's search. The homes are too small for the paper's hold-out."""
    result = coughnet.sweep(
        HOMES,
        model="cnn-topologies",
        epochs=options.epochs,
        folds=options.folds,
        settings={"protocol.holdout_per_class": None},
        out=folder,
    )
    title = f"AUC over {options.folds} random folds of {options.epochs} epochs"
    show(title, result.table[list(result.shown)])


def seconds(folder: Path, options: argparse.Namespace) -> None:
    """den Brinker's way of counting beside coughnet's own, with the same checkpoints."""
    cnn = coughnet.train(TRAIN, model="cnn", epochs=options.epochs, out=folder / "cnn").out
    rows = {
        (name, method): counted(
            TEST, folder / f"{name}-{method}", checkpoint=checkpoint, method=method
        )
        for name, checkpoint in (("cnn", cnn), ("shipped", None))
        for method in ("seconds", "model")
    }
    names = ["labelled", "detected", "precision", "recall", "f1", "bout_f1", "concordance"]
    show("Counting coughvid's test part", pd.DataFrame(rows).T[names].astype(float))


def activations(folder: Path, options: argparse.Namespace) -> None:
    """Leamy's Tables II and III, on simulated scenes at 44.1 kHz from sounds stored at 16 kHz."""
    coughs = coughnet.prepare("labelled", TEST, out=folder / "coughs.csv").out
    others = coughnet.prepare("esc50", DATA / "esc50", folds=[1], out=folder / "others.csv").out
    scenes = coughnet.simulate(
        design="leamy",
        coughs=[coughs],
        others=[others],
        backgrounds=DATA / "noise" / "bg_noise8.ogg",
        out=folder / "scenes",
    )
    summary = counted(scenes.out / "recordings.csv", folder, method="isa")
    show("Leamy's Table II", pd.DataFrame(summary["activations"]))


def main() -> None:
    parts = {part.__name__: part for part in (frames, selectors, topologies, seconds, activations)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--epochs", type=int, default=80, help="For the networks.")
    parser.add_argument("--folds", type=int, default=10, help="For the topologies.")
    parser.add_argument("--out", type=Path, help="A new folder in which to keep the reports.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.parts:
            parts[name]((options.out or Path(scratch)) / name, options)


if __name__ == "__main__":
    main()
