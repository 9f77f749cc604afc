import pandas as pd
import pytest

import coughnet
from coughnet.study.tallies import hourly_table


def scored(cards, tracks):
    for name, text in tracks.items():
        (cards.cards / name).with_suffix(".txt").write_text(text)
    rows = [f"{name},{name[0]},{name.replace('.wav', '.txt')}\n" for name in tracks]
    (manifest := cards.cards / "labelled.csv").write_text("path,patient,labels\n" + "".join(rows))
    return coughnet.score(cards.out, manifest, out=cards.top / "score", overwrite=True)


def track(*labels):
    return "".join(f"{start}\t{start + 0.3}\t{word}\n" for start, word in labels)


def test_errors_are_listed_by_hour_and_can_be_reviewed(cards):
    name = "a/20260314_225957.wav"
    cards.record(name)
    cards.count()
    first, second, third, last = cards.table("events")["start"]
    labels = (first, "cough"), (second, "sneeze"), (third, "unsure"), (7.5, "cough")
    result = scored(cards, {name: track(*labels)})
    errors = cards.table("errors", result.out).fillna({"label": ""})
    assert errors[["error", "start", "label"]].to_numpy().tolist() == [
        ["false", second, "sneeze"],
        ["false", last, ""],
        ["missed", 7.5, "cough"],
    ]
    assert (errors["score"][:2] >= 0.5).all() and not errors["score"][2] >= 0.5
    hourly = cards.table("hourly", result.out)
    assert hourly[["hour", "labelled", "detected"]].to_numpy().tolist() == [
        ["2026-03-14 22:00", 1, 2],
        ["2026-03-14 23:00", 1, 1],
    ]
    assert list(hourly["hours"] * 3600) == pytest.approx([3, 4.65])  # Less the unsure sound.
    assert result.summary["hourly_bias"] == pytest.approx(3600 / 3 / 2)
    assert result.summary["recall_low"] is None  # One patient says nothing of how patients differ.
    items = coughnet.review(result.out, out=cards.top / "review").table.sort_values("start")
    assert list(items["label"]) == ["other", "other", "cough"]
    assert list(items["start"]) == pytest.approx(list(errors["start"] - 0.1))


def test_the_curve_gives_what_counting_again_would(scenes, tmp_path):
    def score_at(threshold):
        count = coughnet.count(
            scenes, out=tmp_path / threshold, operating_point=threshold, workers=1
        )
        return coughnet.score(count.out, scenes, out=tmp_path / f"score{threshold}")

    strict, lenient = score_at("0.98"), score_at("0.1")
    assert strict.summary["recall"] < lenient.summary["recall"]
    curve = pd.read_csv(strict.out / "thresholds.csv", index_col="threshold")
    for threshold, result in (0.98, strict), (0.1, lenient):
        assert dict(curve.loc[threshold]) == pytest.approx({n: result.summary[n] for n in curve})
    table = pd.read_csv(strict.out / "validation.csv", index_col="metric")
    assert table["low"]["recall"] < table["value"]["recall"] < table["high"]["recall"]


def test_files_share_their_hour_and_a_sliver_is_not_used():
    rows = [("p", "22:00", 0.001, 1, 0), ("p", "23:00", 0.5, 1, 2), ("p", "23:00", 0.5, 3, 4)]
    table = hourly_table([*rows, ("q", "23:00", 0.75, 3, 0), ("q", "00:00", 0.0, 0, 0)])
    assert list(table["used"]) == [False, True, True]
    assert list(table["labelled_per_hour"][1:]) == [4, 4]
