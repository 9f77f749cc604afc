"""The shipped detector beside the snippet model `generic.ckpt`, on audio that it never heard."""

import argparse
import logging
import tempfile
from pathlib import Path

import held_out
import numpy as np
import pandas as pd
from held_out import RATE, Clip
from matplotlib.ticker import ScalarFormatter
from measure import DATA, checkouts, coughnet_of, run
from scipy.stats import chi2

import coughnet
from coughnet.detection import gate
from coughnet.detection.scan import Scanner
from coughnet.metrics.agreement import concordance
from coughnet.metrics.events import spans_of, tally
from coughnet.models.checkpoint import checkpoint_path
from coughnet.report.figures import COLOURS, new_figure

GENERIC = checkpoint_path(None).with_name("generic.ckpt")
HOMES = DATA / "homes"
THRESHOLDS = (0.3, 0.5, 0.7, 0.9, 0.95)
PARTS = ("clips", "nights", "snippets", "pretrained", "finetune", "speed")


def remembering(function):
    """Scores do not depend on the threshold, so a curve needs each of them only once."""
    known = {}

    def remembered(audio):
        key = hash(np.asarray(audio).tobytes())
        if key not in known:
            known[key] = function(audio)
        return known[key]

    return remembered


def tallies(model: coughnet.CoughModel, threshold: float, clips: list[Clip]) -> pd.DataFrame:
    """What `count` and `score` give, as a row per recording."""
    rows = []
    for clip in clips:
        found = Scanner(model, threshold).scan(
            [clip.samples], 2 + len(clip.samples) // RATE // 2 * 2
        )
        counts = tally(clip.coughs, spans_of(found.coughs), 0.25)[0]
        rows.append(counts | {"source": clip.source, "hours": found.seconds / 3600})
    return pd.DataFrame(rows).groupby("source").sum()


def f1(table: pd.DataFrame, level: str = "onset") -> float:
    sums = table.sum()
    return 2 * sums[f"{level}_hits"] / (sums[f"{level}_true"] + sums[f"{level}_found"])


def recall(table: pd.DataFrame) -> float:
    return table["onset_hits"].sum() / table["onset_true"].sum()


def agreement(table: pd.DataFrame) -> float:
    return concordance(table["onset_true"].to_numpy(), table["onset_found"].to_numpy())


def with_interval(figure, table: pd.DataFrame) -> str:
    """With a 95% bootstrap interval over recordings."""
    again = [figure(table.sample(frac=1, replace=True, random_state=n)) for n in range(1000)]
    return "{:.3f} ({:.2f} to {:.2f})".format(figure(table), *np.quantile(again, [0.025, 0.975]))


def false_rate(table: pd.DataFrame) -> str:
    """With the exact Poisson 95% interval."""
    count, hours = table["onset_found"].sum(), table["hours"].sum()
    low, high = np.nan_to_num(chi2.ppf([0.025, 0.975], [2 * count, 2 * count + 2])) / 2 / hours
    return f"{count / hours:.1f} ({low:.1f} to {high:.1f}); {count} in {hours * 60:.1f} min"


def table_rows(found: dict[str, pd.DataFrame]) -> dict[str, str]:
    near, room = found["near"], found["room"]
    return {
        "Coughs counted": f"{near['onset_found'].sum()} for {near['onset_true'].sum()}",
        "Event F1": with_interval(f1, near),
        "Coughs found": with_interval(recall, near),
        "Concordance": with_interval(agreement, near),
        "Frame F1": with_interval(lambda t: f1(t, "frame"), near),
        "Event F1 across a room": with_interval(f1, room),
        "Coughs found across a room": with_interval(recall, room),
    } | {f"False an hour: {name}": false_rate(found[name]) for name in list(found)[2:]}


def gate_losses(model: coughnet.CoughModel, name: str, clips: list[Clip]) -> None:
    threshold, step = model.card.threshold()[1], round(0.2 / gate.FRAME_S)
    ungated = sum((model.candidates(clip.samples)[:, 2] >= threshold).sum() for clip in clips)
    events = [
        (gate.surprise_db(clip.samples)[round(onset / gate.FRAME_S) :][:step] > gate.EVENT_DB).any()
        for clip in clips
        for onset in clip.coughs[:, 0]
    ]
    print(
        f"Gate, {name}: {sum(events)} of {len(events)} labelled coughs are events. The detector "
        f"counts {tallies(model, threshold, clips)['onset_found'].sum()}, and {ungated} without it."
    )


def clips(models: dict[str, Path], plot: Path) -> None:
    near, free = held_out.near(), held_out.cough_free()
    sets = {"near": near, "room": held_out.across_a_room(near), **free}
    figure, axes = new_figure()
    columns = {}
    for colour, (name, path) in zip(COLOURS, models.items(), strict=False):
        model = coughnet.load_model(path)
        scoring = "candidates" if model.marks_onsets else "score"
        setattr(model, scoring, remembering(getattr(model, scoring)))
        default = model.card.threshold()[1]
        thresholds, points = sorted({*THRESHOLDS, default}), []
        for threshold in thresholds:
            found = {key: tallies(model, threshold, each) for key, each in sets.items()}
            false = pd.concat([found[key] for key in free]).sum()
            rate = false["onset_found"] / false["hours"]
            points.append((rate, 100 * recall(found["near"]), 100 * recall(found["room"])))
            if threshold == default:
                columns[name] = table_rows(found)
        if model.marks_onsets:
            for key in ("near", "room"):
                gate_losses(model, key, sets[key])
        rates, *curves = np.array(points).T
        at = thresholds.index(default)
        for curve, style, where in zip(curves, ("-", "--"), ("near", "across a room"), strict=True):
            axes.plot(rates, curve, style, marker=".", color=colour, label=f"{name}, {where}")
            axes.plot(rates[at], curve[at], "o", color=colour, markersize=9)
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.set_xlabel(f"False coughs an hour, in {false['hours']:.1f} hours of other sounds")
    axes.set(ylabel="Hand-labelled coughs found (%)", ylim=(50, 101))
    axes.legend(loc="lower right", title="Large dots are the default thresholds")
    figure.savefig(plot, dpi=110)
    print(pd.DataFrame(columns).to_string())


def nights(models: dict[str, Path], folder: Path, count: int) -> None:
    manifest = held_out.nights(folder, count)
    for name, path in models.items():
        counted = coughnet.count(manifest, checkpoint=path, out=folder / f"nights-{name}")
        table = coughnet.score(counted.out, manifest, out=counted.out / "score").table
        found = table["hits"] / table["labelled"]
        events = pd.read_csv(counted.out / "recordings.csv")["gate_events"].mean()
        print(
            f"{name}, {len(table)} nights: {found.mean():.1%} found (worst night "
            f"{found.min():.0%}), {table['false'].mean():.1f} false a night (worst "
            f"{table['false'].max()})\n  found {table['hits'].tolist()}"
            f"\n  false {table['false'].tolist()}\n  {events:.0f} gate events a night"
        )


def print_cohort(name: str, result: coughnet.Result) -> None:
    figures = ("mean_auc", "worst_auc", "sensitivity_at_0.99")
    print(name, ", ".join(f"{key} {result.summary[key]:.5f}" for key in figures))


def finetune(checkpoint: Path, folder: Path) -> None:
    """Each patient's first night stands for the corrected one, and the second is scored."""
    manifest, rows = HOMES / "recordings.csv", []
    for patient in pd.read_csv(manifest)["patient"].unique():
        options = {"checkpoint": checkpoint, "out": folder / "own", "overwrite": True}
        rows.append(coughnet.finetune(manifest, patient=patient, **options).summary)
    table = pd.DataFrame(rows)
    print(f"Fine-tuning: {(table['outcome'] == 'adapted').sum()} of {len(table)} patients adapted")
    for key in ("event_f1", "event_recall", "false_coughs_per_hour", "auc"):
        before, after = table[f"{key}_before"], table[f"{key}_after"]
        print(
            f"  mean {key}: {before.mean():.4f} before, {after.mean():.4f} after; "
            f"higher in {(after > before).sum()}, lower in {(after < before).sum()}"
        )


def speed(checkpoint: Path, old: Path | None, folder: Path) -> None:
    """Whole processes, each release with its own model."""
    for hours in (0.25, 2):
        talk = held_out.talk(folder / "talk.flac", hours)
        for name, checkout in checkouts(old).items():
            model = ["--checkpoint", checkpoint] if name == "this" else []
            out = folder / f"{name}-{hours}"
            usage = run([*coughnet_of(checkout), "count", talk, *model, "--out", out])
            print(
                f"{name}, {hours} h of talk: {usage.seconds:.1f} s on "
                f"{usage.cpu_seconds / usage.seconds:.1f} cores, {usage.peak_mb:.0f} MB"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--checkpoint", type=Path, help="instead of the shipped detector")
    parser.add_argument("--old", type=Path, help="a checkout of b6c7298, to time against")
    parser.add_argument("--nights", type=int, default=12)
    parser.add_argument("--plot", type=Path, default=Path("docs/found-and-false.png"))
    options = parser.parse_args()
    logging.getLogger("coughnet").setLevel(logging.ERROR)
    detector, snippets = checkpoint_path(options.checkpoint).resolve(), HOMES / "snippets.csv"
    models = {"detector": detector, "generic": GENERIC}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if "clips" in options.parts:
            clips(models, options.plot)
        if "nights" in options.parts:
            nights(models, folder, options.nights)
        if "snippets" in options.parts:  # generic.ckpt was trained on these people's coughs.
            result = coughnet.evaluate(snippets, checkpoint=detector, out=folder / "evaluate")
            print_cohort("evaluate:", result)
        if "pretrained" in options.parts:
            start = {"training.start_from": str(detector)}
            result = coughnet.lopo(snippets, model="pretrained", settings=start, out=folder / "pre")
            print_cohort("lopo --model pretrained:", result)
        if "finetune" in options.parts:
            finetune(detector, folder)
        if "speed" in options.parts:
            speed(detector, options.old, folder)


if __name__ == "__main__":
    main()
