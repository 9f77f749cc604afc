"""Labels and ids that are plainly wrong are named, and sound ones are not."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr

import coughnet
from coughnet.common.config import Protocol
from coughnet.data.cohort import open_cohort
from coughnet.data.splits import fold_without, untested
from coughnet.formats.ids import doubtful_ids
from coughnet.formats.labels import Event
from coughnet.formats.labels.vocabulary import Track
from coughnet.formats.recordings import Recording
from coughnet.models import audit
from coughnet.personalization.rounds import single_round

RATE = 8000


def coughs_of(night, count=12):
    return np.cumsum(np.random.default_rng(night).uniform(2.5, 9, count))


def warnings_for(monkeypatch, labels_of, others_of=lambda night: [], length_s=0.3, count=12):
    """The warnings for four made-up nights, with a witness that hears just their true coughs."""
    heard = [coughs_of(night, count) for night in range(4)]
    monkeypatch.setattr(audit, "_listen", lambda _: [[at, at // 1] for at in heard])
    tracks = [
        (
            Recording(f"{night}.wav", f"{night}.wav", f"p{night}"),
            Track(
                [Event(at, at + length_s, "cough") for at in labels_of(night)],
                others=[Event(at, at + 0.3, "door") for at in others_of(night)],
            ),
        )
        for night in range(4)
    ]
    return audit.audit(None, tracks)


@pytest.mark.parametrize(
    ("labels_of", "fault", "files"),
    [
        (lambda n: coughs_of(n) + 0.4, "moved by -0.4 s", "0123"),
        (lambda n: coughs_of(n) - 2 * (n == 1), "moved by +2.0 s", "1"),
        (lambda n: coughs_of((n + 1) % 4), "belong to these files", "0123"),
        (lambda n: coughs_of(n)[: 4 if n == 2 else None], "stop part of the way", "2"),
    ],
)
def test_labels_that_do_not_fit_are_named(monkeypatch, labels_of, fault, files):
    (warning,) = warnings_for(monkeypatch, labels_of)
    assert fault in warning and "".join(n for n in "0123" if f"{n}.wav" in warning) == files


def test_labels_that_each_hold_several_coughs_are_named(monkeypatch):
    (warning,) = warnings_for(monkeypatch, lambda n: coughs_of(n)[::2], length_s=9.2)
    assert "several coughs" in warning


def test_swapped_classes_are_named(monkeypatch):
    (warning,) = warnings_for(monkeypatch, lambda n: coughs_of(n + 9), coughs_of)
    assert "swapped" in warning


def test_early_labels_and_a_few_misses_are_sound(monkeypatch):
    assert not warnings_for(monkeypatch, lambda n: np.delete(coughs_of(n), [3, 11]) - 0.25)


def test_the_toy_and_the_simulated_cohort_are_sound(cohort, scenes, scene_snippets):
    for manifest in (cohort, scenes, scene_snippets):
        assert coughnet.check(manifest).summary["warnings"] == []


@pytest.mark.parametrize(("late_s", "faults"), [(0, []), (0.4, ["moved by -0.4 s"])])
def test_the_detector_notices_late_labels_of_real_coughs(shared, tmp_path, late_s, faults):
    table = pd.read_csv(shared("data/coughvid/test.csv"))[:16]
    for name in table["labels"]:
        lines = (shared("data/coughvid") / name).read_text().splitlines()
        spans = [np.float64(line.split()[:2]) + late_s for line in lines]
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("".join(f"{a}\t{b}\tcough\n" for a, b in spans))
    table["path"] = [shared("data/coughvid") / name for name in table["path"]]
    table.to_csv(tmp_path / "r.csv", index=False)
    warnings = coughnet.check(tmp_path / "r.csv").summary["warnings"]
    assert len(warnings) == len(faults) and all(map(str.__contains__, warnings, faults))


def burst(seed, seconds=1.0, at_s=0.1):
    time = np.arange(round(seconds * RATE)) / RATE - at_s
    shape = 0.1 * (time >= 0) * np.exp(-np.abs(time) / 0.06) + 1e-3
    return np.random.default_rng(seed).normal(size=len(time)) * shape


def save(path, samples, rate=RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, soxr.resample(samples, RATE, rate) if rate != RATE else samples, rate)


def prepare(tmp_path, layout="folders", **options):
    out = tmp_path / "s.csv"
    return coughnet.prepare(layout, tmp_path / "clips", out=out, overwrite=True, **options)


@pytest.mark.parametrize(
    ("seconds", "rate", "trait"), [(0.5, RATE, "length of the clips"), (1, 16000, "sample rate")]
)
def test_a_trivial_trait_that_gives_the_label_away_is_named(tmp_path, seconds, rate, trait):
    for at in range(10):
        save(tmp_path / f"clips/p/cough/{at}.wav", burst(at, seconds), rate)
        save(tmp_path / f"clips/p/other/{at}.wav", burst(at + 10))
    (warning,) = prepare(tmp_path).summary["warnings"]
    assert trait in warning


def test_clips_in_both_classes_are_named_in_the_summary_and_the_report(tmp_path):
    for at in range(5):
        save(tmp_path / f"clips/p/other/{at}.wav", burst(at, 1 + at % 2 * 2, 0.7))
    (tmp_path / "clips/p/cough").mkdir()
    for at in range(3):
        shutil.copy(tmp_path / f"clips/p/other/{at}.wav", tmp_path / "clips/p/cough")
    run = coughnet.evaluate(prepare(tmp_path).out, out=tmp_path / "run").out
    said = "3 cough(s) also stand as another sound"
    assert said in json.loads((run / "summary.json").read_text())["warnings"][0]
    assert said in (run / "report.html").read_text().partition("<dl")[0]


def test_a_clip_of_a_second_is_taken_as_it_is_and_a_listed_label_keeps_its_sign(tmp_path):
    for at, name in enumerate(["cough", "-cough", "noise"]):
        save(tmp_path / f"clips/p/{name}/{at}.wav", burst(at, at_s=0.8))
    table = pd.read_csv(prepare(tmp_path, other_labels=["-cough"]).out)
    assert list(table["start"]) == [0, 0, 0] and list(table["sound"][table["label"] == 1]) == [
        "cough"
    ]


def test_the_sides_of_a_split_are_queried_and_a_pattern_finds_the_people(tmp_path):
    for at, side in enumerate(["train", "train", "test", "test"]):
        save(tmp_path / f"clips/{side}/cough/s{at % 2}_{at}.wav", burst(at))
    assert "side of a split" in prepare(tmp_path).summary["warnings"][-1]
    table = pd.read_csv(prepare(tmp_path, patient_pattern=r"(s\d)_").out)
    assert set(table["patient"]) == {"s0", "s1"} and set(table["session"]) == {"train", "test"}


@pytest.mark.parametrize("layout", ["clips", "labelled"])
@pytest.mark.parametrize(
    "names", [("P01_night1", "P01_night2"), ("ann_2026-03-01", "ann_2026-03-02")]
)
def test_files_that_look_like_one_persons_are_not_taken_for_patients(tmp_path, layout, names):
    for at, name in enumerate(names):
        save(tmp_path / f"clips/{name}.wav", burst(at))
        (tmp_path / f"clips/{name}.txt").write_text("0.1\t0.4\tcough\n")
    with pytest.raises(coughnet.InputError, match="--patient-pattern"):
        prepare(tmp_path, layout, label="cough")
    assert len(prepare(tmp_path, layout, label="cough", patient_pattern="^[^_]+").table) == 1


@pytest.mark.parametrize(
    ("ids", "named"),
    [
        (["P1", "NA"], "'NA'"),
        (["1", "1.0"], "'1.0'"),
        (["P1_night1", "P1_night2"], "'P1_night2'"),
        (["NL-01-001", "NL-01-002", "1.5", "15", "Nadia", "Friday1", "Friday2", "20260301"], None),
    ],
)
def test_ids_that_may_be_no_ones_are_queried(ids, named):
    assert [named in each for each in doubtful_ids(ids)] == [True] * bool(named)


def nights(tmp_path, audio):
    """A manifest of the first 12 seconds of each person's file, and who trains without p0."""
    for name, samples in audio.items():
        save(tmp_path / name, samples, 16000 if name.endswith("ogg") else RATE)
    rows = [(name, at, at % 2, name[:2]) for name in audio for at in range(12)]
    pd.DataFrame(rows, columns=["path", "start", "label", "patient"]).to_csv(tmp_path / "s.csv")
    cohort = open_cohort(tmp_path / "s.csv")
    fold = fold_without(cohort.rows, ["p0"], Protocol(), 0)
    free = untested(cohort.rows.assign(source=0), fold, Protocol(), 0, 1.0)
    return cohort, set(cohort.rows["patient"][free])


def night(person):
    return np.concatenate([burst(100 * person + at) for at in range(14)])


def test_a_louder_copy_in_another_codec_never_trains_its_originals_fold(tmp_path):
    audio = {"p0.wav": night(0), "p1.wav": night(1), "p2.ogg": 2 * night(0)}
    cohort, trained = nights(tmp_path, audio)
    assert trained == {"p1"}
    assert "p0.wav (p0)\n  p2.ogg (p2)\n" in audit.audit(cohort)[0]


def test_a_few_shared_seconds_make_no_copy(tmp_path):
    tone = np.random.default_rng(9).normal(0, 0.002, 2 * RATE)
    _, trained = nights(tmp_path, {f"p{n}.wav": np.r_[night(n), tone] for n in range(3)})
    assert trained == {"p1", "p2"}


@pytest.mark.parametrize(
    ("first", "last", "times"),
    [
        ("train", "test", ("", "")),
        ("28.02.2026", "01.03.2026", ("", "")),
        ("12/30/2025", "01/02/2026", ("", "")),
        ("9 Mar 2026", "2 Apr 2026", ("", "")),
        ("screening", "follow-up", ("2026-03-01 22:00:00", "2026-04-01 22:00:00")),
    ],
)
def test_the_earlier_session_teaches_and_the_later_one_tests(first, last, times):
    rows = pd.DataFrame({"session": [first, last], "recorded_at": times, "recording": [1, 2]})
    split = single_round(rows.assign(start=0.0, label=1, snippet=[1, 2]), 1.0)
    assert (list(split.adapt), list(split.test)) == ([0], [1])
