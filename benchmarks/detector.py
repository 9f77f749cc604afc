"""The shipped detector beside `detector-2`, on coughs and sounds that neither trained on."""

import argparse
import logging
import tempfile
from pathlib import Path

import held_out
import numpy as np
import pandas as pd
from held_out import RATE, Clip, Part
from measure import DATA
from scipy.stats import bootstrap, chi2

import coughnet
from coughnet.detection import gate
from coughnet.detection.scan import Scanner
from coughnet.metrics.events import (
    concordance,
    match_counts,
    match_overlaps,
    spans_of,
    taken_for_coughs,
)
from coughnet.models.paths import checkpoint_path
from coughnet.report.page import COLOURS, new_figure

HOMES = DATA / "homes"
THRESHOLDS = (0.3, 0.4, 0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.9, 0.95)
EQUAL_RATE = 15  # False coughs an hour in vocal bursts, at which models are compared.
PARTS = ("development", "clips", "nights", "homes", "pretrained", "finetune")
OF_COUNTS = ("precision", "recall", "f1", "bout_f1", "frame_f1", "concordance")
OF_SNIPPETS = ("mean_auc", "worst_auc", "sensitivity_at_0.99")


def tallies(model: coughnet.CoughModel, clips: list[Clip], thresholds: list[float]) -> pd.DataFrame:
    """What `count` and `score` give, as a row per threshold and recording."""
    rows, default = [], model.card.threshold()[1]
    for clip in clips:
        seconds = 2 + len(clip.samples) // RATE // 2 * 2
        found = Scanner(model.finder(), default).scan([clip.samples], seconds)
        sounds = sorted(found.coughs + found.near_misses, key=lambda sound: sound.start)
        for threshold in {*thresholds, default}:
            spans = spans_of(sound for sound in sounds if sound.score >= threshold)
            taken = taken_for_coughs(clip.throat_clearings, clip.coughs, spans, 0.25)
            rows.append(
                match_counts(clip.coughs, spans, 0.25)[0]
                | {"clips": 1, "clips_found": len(spans) > 0, "hours": found.seconds / 3600}
                | {"overlapped": len(match_overlaps(clip.coughs, spans))}
                | {"clearings": len(taken), "clearings_counted": taken.sum()}
                | {"threshold": threshold, "source": clip.source}
            )
    return pd.DataFrame(rows).groupby(["threshold", "source"]).sum()


def f1(table: pd.DataFrame, level: str = "onset") -> float:
    hits, true, found = (table[f"{level}_{part}"].sum() for part in ("hits", "true", "found"))
    return 2 * hits / (true + found)


def recall(table: pd.DataFrame) -> float:
    return table["onset_hits"].sum() / table["onset_true"].sum()


def overlapped(table: pd.DataFrame) -> float:
    """The share of labelled coughs that a counted one overlaps, for labels that start loosely."""
    return table["overlapped"].sum() / table["onset_true"].sum()


def clips_found(table: pd.DataFrame) -> float:
    return table["clips_found"].sum() / table["clips"].sum()


def clearings_counted(table: pd.DataFrame) -> float:
    return table["clearings_counted"].sum() / table["clearings"].sum()


def agreement(table: pd.DataFrame) -> float:
    return concordance(table["onset_true"].to_numpy(), table["onset_found"].to_numpy())


def with_interval(figure, table: pd.DataFrame) -> str:
    """With a 95% bootstrap interval over recordings, or over speakers in the meetings."""
    options = {"n_resamples": 1000, "vectorized": False, "method": "percentile", "random_state": 0}
    again = bootstrap([np.arange(len(table))], lambda rows: figure(table.iloc[rows]), **options)
    return "{:.3f} ({:.2f} to {:.2f})".format(figure(table), *again.confidence_interval)


def false_rate(table: pd.DataFrame) -> str:
    """With the exact Poisson 95% interval."""
    count, hours = table["onset_found"].sum(), table["hours"].sum()
    low, high = np.nan_to_num(chi2.ppf([0.025, 0.975], [2 * count, 2 * count + 2])) / 2 / hours
    return f"{count / hours:.1f} ({low:.1f} to {high:.1f}); {count} in {hours * 60:.1f} min"


def threshold_for_rate(model: coughnet.CoughModel, clips: list[Clip]) -> float:
    """The threshold at which these cough-free clips give `EQUAL_RATE` false coughs an hour."""
    scores = np.sort(np.concatenate([model.candidates(clip.samples)[:, 2] for clip in clips]))
    allowed = int(EQUAL_RATE * sum(len(clip.samples) for clip in clips) / RATE / 3600)
    return float(scores[-allowed - 1 :][:2].mean())


class Measured:
    """A model's tallies of every set of a part."""

    def __init__(self, path: Path, part: Part) -> None:
        self.model = coughnet.load_model(path)
        self.default = self.model.card.threshold()[1]
        self.equal = threshold_for_rate(self.model, part.cough_free["vocal bursts"])
        thresholds = [*THRESHOLDS, self.equal]
        self.spontaneous, self.labelled, self.holding_coughs, self.cough_free = (
            {name: tallies(self.model, clips, thresholds) for name, clips in sets.items()}
            for sets in (part.spontaneous, part.labelled, part.holding_coughs, part.cough_free)
        )

    def rows(self, at: float) -> dict[str, str]:
        """The metrics at one threshold."""
        near, rows = self.labelled["near"].loc[at], {"Threshold": f"{at:.3f}"}
        for where, table in self.spontaneous.items():
            rows[f"Spontaneous coughs found, {where}"] = with_interval(overlapped, table.loc[at])
            rows[f"The same by onset, {where}"] = with_interval(recall, table.loc[at])
            rows[f"Throat clearings counted, {where}"] = with_interval(
                clearings_counted, table.loc[at]
            )
        rows |= {
            "Coughs counted": f"{near['onset_found'].sum()} for {near['onset_true'].sum()}",
            "Concordance": with_interval(agreement, near),
            "Frame F1": with_interval(lambda table: f1(table, "frame"), near),
        }
        for where, table in self.labelled.items():
            rows[f"Event F1, {where}"] = with_interval(f1, table.loc[at])
            rows[f"Coughs found, {where}"] = with_interval(recall, table.loc[at])
        for where, table in self.holding_coughs.items():
            rows[f"Cough clips found, {where}"] = with_interval(clips_found, table.loc[at])
        for name, table in self.cough_free.items():
            rows[f"False an hour: {name}"] = false_rate(table.loc[at])
        return rows

    def by_threshold(self) -> pd.DataFrame:
        columns = {
            f"{name}, {where}": table.groupby("threshold").apply(figure)
            for name, figure, sets in (
                ("F1", f1, self.labelled),
                ("found", overlapped, self.spontaneous),
                ("found", recall, self.labelled),
                ("throat", clearings_counted, self.spontaneous),
                ("clips", clips_found, self.holding_coughs),
            )
            for where, table in sets.items()
        }
        for name, table in self.cough_free.items():
            columns[f"false, {name}"] = table.groupby("threshold")["onset_found"].sum()
        false = pd.concat(self.cough_free.values()).groupby("threshold").sum()
        return pd.DataFrame(columns).assign(false=false["onset_found"], hours=false["hours"])


def gate_losses(measured: Measured, part: Part) -> None:
    model, at, step = measured.model, measured.default, round(0.2 / gate.FRAME_S)
    for where, clips in part.labelled.items():
        ungated = sum((model.candidates(clip.samples)[:, 2] >= at).sum() for clip in clips)
        rises = ((gate.rise_db(clip.samples), clip.coughs[:, 0]) for clip in clips)
        events = [
            (rise_db[round(onset / gate.FRAME_S) :][:step] > gate.EVENT_DB).any()
            for rise_db, onsets in rises
            for onset in onsets
        ]
        gated = measured.labelled[where].loc[at]["onset_found"].sum()
        print(
            f"Gate, {where}: {sum(events)} of {len(events)} labelled coughs are events. The "
            f"detector counts {gated}, and {ungated} without it."
        )


def gain(one: Measured, other: Measured) -> str:
    """The difference in spontaneous coughs found at an equal false rate, paired by speaker."""
    own, theirs = (each.spontaneous["meetings"].loc[each.equal] for each in (one, other))
    return with_interval(
        overlapped, own.assign(overlapped=own["overlapped"] - theirs["overlapped"])
    )


def compare(models: dict[str, Path], part: Part) -> dict[str, Measured]:
    measured = {name: Measured(path, part) for name, path in models.items()}
    for point in ("default", "equal"):
        rows = {name: each.rows(getattr(each, point)) for name, each in measured.items()}
        print(f"\nAt the {point} threshold\n{pd.DataFrame(rows).to_string()}")
    *others, last = measured
    for name in others:
        print(
            f"Spontaneous coughs found, {name} less {last}:", gain(measured[name], measured[last])
        )
    for name, each in measured.items():
        print(f"\n{name}\n{each.by_threshold().round(3).to_string()}")
        gate_losses(each, part)
    return measured


def plot_curves(measured: dict[str, Measured], path: Path) -> None:
    figure, axes = new_figure()
    for colour, (name, each) in zip(COLOURS, measured.items(), strict=False):
        table = each.by_threshold()
        rates = table["false"] / table["hours"]
        for where, style in (("meetings", "-"), ("near", "--"), ("muffled", ":")):
            curve = 100 * table[f"found, {where}"]
            axes.plot(rates, curve, style, marker=".", color=colour, label=f"{name}, {where}")
            axes.plot(rates[each.default], curve[each.default], "o", color=colour, markersize=9)
    axes.set_xlabel(f"False coughs an hour, in {table['hours'].max():.1f} hours of other sounds")
    axes.set(ylabel="Hand-labelled coughs found (%)", ylim=(40, 101), xlim=(0, None))
    axes.legend(loc="lower right", title="Large dots are the default thresholds")
    figure.savefig(path, dpi=110)


def nights(models: dict[str, Path], folder: Path, count: int) -> None:
    manifest = held_out.nights(folder, count)
    for number, (name, path) in enumerate(models.items()):
        counted = coughnet.count(manifest, checkpoint=path, out=folder / f"count-{number}")
        table = coughnet.score(counted.out, manifest, out=counted.out / "score").table
        found = table["hits"] / table["labelled"]
        events = pd.read_csv(counted.out / "recordings.csv")["gate_events"].mean()
        print(
            f"{name}, {len(table)} nights: {found.mean():.1%} found (worst night "
            f"{found.min():.0%}), {table['false'].mean():.1f} false a night (worst "
            f"{table['false'].max()})\n  found {table['hits'].tolist()}"
            f"\n  false {table['false'].tolist()}\n  {events:.0f} gate events a night"
        )


def print_figures(name: str, result: coughnet.Result, keys: tuple[str, ...]) -> None:
    print(name, ", ".join(f"{key} {result.summary[key]:.5f}" for key in keys))


def homes(name: str, checkpoint: Path, folder: Path) -> None:
    manifest, snippets = HOMES / "recordings.csv", HOMES / "snippets.csv"
    counted = coughnet.count(manifest, checkpoint=checkpoint, out=folder / "count")
    print_figures(name, coughnet.score(counted.out, manifest, out=folder / "score"), OF_COUNTS)
    tested = coughnet.evaluate(snippets, checkpoint=checkpoint, out=folder / "evaluate")
    print_figures(name, tested, OF_SNIPPETS)


def pretrained(name: str, checkpoint: Path, folder: Path) -> None:
    options = {"model": "pretrained", "settings": {"training.start_from": str(checkpoint)}}
    result = coughnet.lopo(HOMES / "snippets.csv", out=folder / "lopo", **options)
    print_figures(f"lopo --model pretrained from {name}:", result, OF_SNIPPETS)


def finetune(name: str, checkpoint: Path, folder: Path) -> None:
    """Each patient's first night stands for the corrected one, and the second is scored."""
    manifest, rows = HOMES / "recordings.csv", []
    for patient in pd.read_csv(manifest)["patient"].unique():
        options = {"checkpoint": checkpoint, "out": folder / "own", "overwrite": True}
        rows.append(coughnet.finetune(manifest, patient=patient, **options).summary)
    table = pd.DataFrame(rows)
    print(f"Fine-tuning {name}: {(table['outcome'] == 'adapted').sum()} of {len(table)} adapted")
    for key in ("event_f1", "event_recall", "false_coughs_per_hour", "auc"):
        before, after = table[f"{key}_before"], table[f"{key}_after"]
        print(
            f"  mean {key}: {before.mean():.4f} before, {after.mean():.4f} after; "
            f"higher in {(after > before).sum()}, lower in {(after < before).sum()}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[1:])
    parser.add_argument(
        "--checkpoints", nargs="+", default=["detector", "detector-2"], help="frame detectors"
    )
    parser.add_argument("--nights", type=int, default=12)
    parser.add_argument("--plot", type=Path, default=Path("docs/found-and-false.png"))
    options = parser.parse_args()
    logging.getLogger("coughnet").setLevel(logging.ERROR)
    models = {name: checkpoint_path(name).resolve() for name in options.checkpoints}
    if "development" in options.parts:
        compare(models, held_out.development_part())
    if "clips" in options.parts:
        plot_curves(compare(models, held_out.test_part()), options.plot)
    if "nights" in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            nights(models, Path(folder), options.nights)
    for part in (homes, pretrained, finetune):
        for name, path in models.items() if part.__name__ in options.parts else ():
            with tempfile.TemporaryDirectory() as folder:
                part(name, path, Path(folder))


if __name__ == "__main__":
    main()
