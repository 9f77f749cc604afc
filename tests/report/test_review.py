"""The review page, used by keyboard alone in a real browser."""

import shutil
from pathlib import Path

import pandas as pd

import coughnet
from coughnet.common.files import read_result_table

STORED = Path(__file__).parents[1] / "stored" / "v1"
PATIENT = '=</script><b>"é",'


def save(page, path):
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(path)
    return read_result_table(path, ["start"])


def test_answer_undo_reload_save_and_fine_tune(visit, tmp_path):
    (tmp_path / "card").mkdir()
    for day, name in ((14, "007"), (15, "008")):
        shutil.copy(STORED / f"{name}.flac", tmp_path / "card" / f"<i>202603{day}_2300.flac")
    model = STORED / "lopo" / "folds" / "007" / "model.ckpt"
    options = {"patient": PATIENT, "checkpoint": model}
    count = coughnet.count(
        tmp_path / "card", recorded_at="auto", workers=1, out=tmp_path / "count", **options
    )
    review = coughnet.review(count.out, out=tmp_path / "review")
    # These recordings have a cough in every even second.
    truth = ["other" if int(start + 0.45) % 2 else "cough" for start in review.table["start"]]
    page = visit(review.out, "review.html", width=360)
    assert PATIENT in page.inner_text("#where") and page.locator("b, i").count() == 0
    assert "private audio" in page.inner_text("body") and len(truth) > 12

    for key in ("z", "p", "u", "u", "z", "Control+c"):
        page.keyboard.press(key)
    page.reload()
    assert page.inner_text("#where").startswith("3 of")
    tone = "Int16Array.from({length: 256}, (_, n) => 9000 * Math.sin(Math.PI * n / 8))"
    spectrum = page.evaluate(f"[...spectrumDb({tone}, 128)]")  # 1 kHz, in bins of 62.5 Hz.
    assert spectrum[16] == max(spectrum) > max(spectrum[:14] + spectrum[19:]) + 60
    page.keyboard.press("r")
    page.wait_for_function("() => player.played.length && player.duration === 1")
    assert list(save(page, tmp_path / "early.csv")["label"]) == ["partner", "unsure"]
    for answer in [*truth[2:], "cough"]:  # The last key comes after the end.
        page.keyboard.press(answer[0].upper())
    assert page.is_visible("#done")

    saved = save(page, answers := tmp_path / "downloads" / "answers.csv")
    assert list(saved["label"]) == ["partner", "unsure", *truth[2:]]
    assert list(saved["suggestion"]) == list(review.table["suggestion"])
    assert set(saved["session"]) == {"2026-03-14", "2026-03-15"}
    assert set(pd.read_csv(answers)["patient"]) == {f"'{PATIENT}"}
    settings = {"finetune.steps": 2, "finetune.augment.copies": 1, "finetune.guard": False}
    tuned = coughnet.finetune(answers, out=tmp_path / "own", settings=settings, **options).summary
    assert tuned["adapt_coughs"] + tuned["test_coughs"] == truth[2:].count("cough")
    assert tuned["adapt_others"] + tuned["test_others"] == truth[2:].count("other")
    assert (tuned["outcome"], tuned["test_sessions"]) == ("adapted", ["2026-03-15"])
    assert coughnet.estimate(review.out, answers, out=tmp_path / "e").summary["answers"] == len(
        truth
    )


def test_space_answers_nothing_and_each_listener_has_their_own_answers(visit, tmp_path):
    mine, theirs = (coughnet.review(STORED / "count", out=tmp_path / n).out for n in "ab")
    page = visit(mine, "review.html")
    page.click("[data-answer=cough]")
    for key in ("Space", "Enter"):
        page.keyboard.press(key)
    assert page.inner_text("#where").startswith("2 of")
    stored = page.evaluate("STORE")
    assert visit(theirs, "review.html").evaluate("STORE") != stored
    page.reload()
    for choice, place in (("dismiss", "2 of"), ("accept", "1 of")):
        page.once("dialog", lambda dialog, choice=choice: getattr(dialog, choice)())
        page.click("#afresh")
        page.reload()
        assert page.inner_text("#where").startswith(place)


def test_a_corrected_manifest_is_saved_whole_and_trains(visit, study, cohort, tmp_path):
    review = coughnet.review(study.out, items=3, out=tmp_path / "review")
    page, before = visit(review.out, "review.html"), pd.read_csv(cohort, dtype={"patient": str})
    page.keyboard.press("u")
    saved = save(page, tmp_path / "answers.csv")
    assert list(saved["start"]) == list(before["start"])
    (changed,) = saved[saved["label"] != before["label"].astype(str)].itertuples()
    assert (changed.label, changed.reviewed) == ("unsure", "yes")
    assert changed.earlier_label == str(before["label"][changed.Index])
    run = coughnet.lopo(tmp_path / "answers.csv", epochs=1, workers=1, out=tmp_path / "run")
    assert run.summary["coughs"] + run.summary["others"] == len(before) - 1
