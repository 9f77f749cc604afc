"""Counting with a checkpoint that tells the patient's coughs from a partner's."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr
from scipy.signal import iirpeak, lfilter

import coughnet
from coughnet.formats.ids import hashed
from coughnet.formats.manifest import read_manifest
from coughnet.models import speakers
from coughnet.models.checkpoint import save_model
from coughnet.report.counts import write_count_report
from coughnet.reviewing.estimation import estimates

STORED = Path(__file__).parents[1] / "stored" / "v1"
PLAIN = STORED / "lopo" / "folds" / "007" / "model.ckpt"
SOUND, RATE = soundfile.read(STORED / "007.flac")
NIGHT = "008/20260714_220000.wav"
VOICES = {"patient": (600, -5), "partner": (2600, 5), "unsure": (1500, 0)}  # Hz and log-odds.
SAID = ["patient", "partner", "partner", "unsure", "patient", "partner", "patient", "patient"]
COUNTS = ["coughs", "unsure_coughs", "partner_coughs"]


def voice(who):
    """Two seconds: a cough with this person's resonance, and then a hum."""
    cough = SOUND[:RATE] + 2 * lfilter(*iirpeak(VOICES[who][0], 8, fs=RATE), SOUND[:RATE])
    return np.concatenate([cough, SOUND[RATE : 2 * RATE]])


def night(said=SAID):
    return np.concatenate([voice(who) for who in said])


def attributing(checkpoint, out):
    """The same model, with a discriminant that gives each voice its log-odds."""
    sounds = [voice(who).astype(np.float32) for who in VOICES]
    cuts = [speakers.cough_at(each, speakers.onset_between(each, 0, 0.5)) for each in sounds]
    timbres = np.concatenate([speakers.timbres(cut) for cut in cuts])
    weights = np.linalg.lstsq(timbres, [logit for _, logit in VOICES.values()])[0]
    model = coughnet.load_model(checkpoint)
    model.card.speakers = asdict(speakers.Speakers(weights.tolist(), 0.0, hashed("008")))
    save_model(model, out)
    return out


@pytest.fixture
def home(cards):
    cards.model = attributing(PLAIN, cards.top / "home.ckpt")
    cards.record(NIGHT, samples=night())
    return cards


def test_detect_says_whose_each_cough_is_in_a_file_and_in_an_array(tmp_path):
    checkpoint = attributing(PLAIN, tmp_path / "home.ckpt")
    soundfile.write(tmp_path / "night.wav", night(), RATE)
    for audio in ([tmp_path / "night.wav"], [night(), RATE]):
        assert list(coughnet.detect(*audio, checkpoint=checkpoint)["whose"]) == SAID


def test_the_counts_leave_out_the_partners_coughs_and_keep_the_unsure(home):
    summary = home.count()
    assert list(home.table("events")["whose"]) == SAID
    assert list(home.table("events")["bout"].isna()) == [who == "partner" for who in SAID]
    assert [summary[name] for name in COUNTS] == [5, 1, 3] and "other_homes" not in summary
    for name in ("recordings", "nights"):
        (row,) = home.table(name).to_dict("records")
        assert [row[name] for name in COUNTS] == [5, 1, 3]
        assert row["coughs_per_hour"] == pytest.approx(5 / row["hours"], rel=1e-3)
    assert {home.table(name)["coughs"].sum() for name in ("bouts", "hourly", "night_hours")} == {5}
    write_count_report(home.out, summary, False)
    assert "1 of them unsure; the partner had 3" in (home.out / "report.html").read_text()


def test_any_other_checkpoint_says_nothing_of_a_partner(home):
    summary = home.count(checkpoint=PLAIN)
    home.track(NIGHT).write_text("0.2\t0.5\tcough\n2.2\t2.5\tpartner\n")
    home.count(checkpoint=PLAIN)
    columns = {name for file in home.out.glob("*.csv") for name in pd.read_csv(file)}
    assert not {"whose", *COUNTS[1:]} & {*columns, *summary}
    assert (summary["coughs"], len(home.table("events"))) == (8, 1)


@pytest.mark.parametrize(
    ("checkpoint", "method", "rate"),
    [(STORED / "knn.ckpt", "model", 44100), (PLAIN, "seconds", RATE)],
)
def test_any_model_attributes_alike_wherever_the_recording_is_cut(cards, checkpoint, method, rate):
    """The third cough lies across the border of two segments, at 120 s. knn hears 4 kHz audio."""
    sound = np.concatenate([np.zeros(round(115.65 * RATE)), night()])
    sound += np.random.default_rng(0).normal(0, 1e-4, len(sound))
    soundfile.write(file := cards.top / "a.wav", soxr.resample(sound, RATE, rate), rate, "FLOAT")
    cards.count(file, checkpoint=attributing(checkpoint, cards.top / "m.ckpt"), method=method)
    events = cards.table("events")
    assert list(events["whose"]) == SAID and 119.7 < events["start"][2] < 120


def test_a_track_names_the_partners_coughs_and_a_correction_is_obeyed(home):
    home.count()
    text = home.track(NIGHT).read_text()
    assert text.split()[2::3] == [who if who == "partner" else "cough" for who in SAID]
    assert home.count()["corrected_tracks"] == 0
    home.track(NIGHT).write_text(text.replace("partner", "cough", 1) + "15.1\t15.4\tPartner\n")
    assert [home.count()[name] for name in COUNTS] == [6, 0, 3]
    assert list(home.table("uncorrected")["whose"]) == SAID
    home.record("008/20260715_220000.wav", samples=night(SAID[:2]))
    home.count()
    review = home.review(random_share=1)
    answers = answered(home, review, SAID[:2])
    assert home.estimate(review, answers).table[["counted", "corrected"]].values.tolist() == [
        [7, 7]
    ]


def answered(home, review, truth):
    starts = review.table.get("cut_at", review.table["start"])
    seconds = (starts + 0.45).astype(int)
    labels = ["other" if at % 2 else truth[at // 2].replace("patient", "cough") for at in seconds]
    labels = np.where(review.table["picked"] == "unscored", "other", labels)
    review.table.assign(label=labels).to_csv(home.top / "answers.csv", index=False)
    return home.top / "answers.csv"


@pytest.mark.parametrize("keep", [None, 20])
def test_the_estimate_moves_wrongly_attributed_coughs_both_ways(home, keep):
    home.count(keep_snippets=keep)
    if keep:
        (home.cards / NIGHT).unlink()
        assert [home.count()[name] for name in COUNTS] == [5, 1, 3]
    review = home.review(random_share=1)
    answers = answered(home, review, [*["patient"] * 3, "partner", *SAID[4:]])
    (row,) = home.estimate(review, answers).table.itertuples()
    assert (row.counted, row.wrongly_left_out, row.partner_counted, row.corrected) == (5, 2, 1, 6)
    assert (row.precision, row.missed) == (1, 0)
    manifest = read_manifest(answers)  # The listener's word stands, and not the model's.
    assert (manifest.table["label"].sum(), len(manifest.partner)) == (6, 2)


def test_each_stratum_counts_by_its_own_size():
    sizes = {"counted": 100, "whose unsure": 20, "left out": 40, "near miss": 0, "rejected": 0}
    answers = {
        "counted": ["cough"] * 8 + ["partner", "other"],
        "whose unsure": ["cough", "partner"],
        "left out": ["cough"] + ["partner"] * 3,
    }
    items = pd.DataFrame({"picked": k, "answer": word} for k in answers for word in answers[k])
    strata = pd.DataFrame({"patient": "a", "stratum": list(sizes), "sounds": list(sizes.values())})
    (row,) = estimates(items.assign(patient="a", stands_for=1.0), strata, {}).itertuples()
    assert (row.counted, row.corrected, row.partner_counted) == (120, 80 + 10 + 10, 10 + 10)
    assert row.precision == pytest.approx((80 + 10) / (90 + 10))


@pytest.mark.parametrize("random_share", [0, 0.4])
def test_a_review_asks_about_the_unsure_coughs_first(home, random_share):
    home.record(NIGHT, samples=night(["patient", "partner"] * 10 + ["unsure"] * 3))
    home.count()
    review = home.review(items=8, random_share=random_share)
    assert (review.table["start"][review.table["suggestion"] == "cough"] >= 39.5).sum() == 3
    assert "3 of the 3 coughs that could be either person's" in review.message


def test_a_cough_that_went_to_the_partner_is_scored_as_missed(home):
    home.count()
    onsets, truth = home.table("events")["start"], ["cough", "cough", "partner", "partner"]
    lines = [f"{at}\t{at + 0.3}\t{word}\n" for at, word in zip(onsets, truth * 2, strict=True)]
    (home.top / "truth.txt").write_text("".join(lines))
    (manifest := home.top / "m.csv").write_text(f"path,patient,labels\ncards/{NIGHT},a,truth.txt")
    summary = coughnet.score(home.out, manifest, out=home.top / "score").summary
    assert (summary["recall"], summary["precision"]) == (0.5, 1)
    rows = home.table("whose", home.top / "score").to_numpy().tolist()
    assert rows == [["patient", 2, 0, 2], ["partner", 2, 1, 1]]
    assert summary["whose_accuracy"] == pytest.approx(3.5 / 8)


def test_one_homes_checkpoint_is_not_used_for_others_in_silence(home, caplog):
    home.record("P3/20260714_220000.wav")
    assert set(home.count()["other_homes"]) == {"P3"} and "other home" in caplog.text
    assert home.count(home.cards / NIGHT, patient="bob")["other_homes"] == ["bob"]
