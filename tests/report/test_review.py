"""The review page, used by keyboard alone in a real browser."""

import re
import shutil
from pathlib import Path

import pandas as pd

import coughnet
from coughnet.common.files import read_result_table

STORED = Path(__file__).parents[1] / "stored" / "v1"
PATIENT = '=</script><b>"é",'


def hear(page):
    """Play the sound to its end, as quickly as a browser can."""
    page.evaluate("player.defaultPlaybackRate = player.playbackRate = 16")
    page.keyboard.press("r")
    page.wait_for_function("() => heard")


def answer(page, keys):
    for key in keys:
        hear(page)
        page.keyboard.press(key)


def save(page, path):
    with page.expect_download() as download:
        page.keyboard.press("s")
    name = download.value.suggested_filename
    assert re.fullmatch(r"answers-\d{8}-\d{6}-\d+of\d+\.csv", name)
    assert page.inner_text("#status").startswith(f"Check that {name}")
    download.value.save_as(path)
    return read_result_table(path, ["start"])


def test_answer_reload_save_and_fine_tune(visit, tmp_path):
    (tmp_path / "card").mkdir()
    for day, name in ((14, "007"), (15, "008")):
        shutil.copy(STORED / f"{name}.flac", tmp_path / "card" / f"<i>202603{day}_2300.flac")
    model = STORED / "lopo" / "folds" / "007" / "model.ckpt"
    options = {"patient": PATIENT, "checkpoint": model}
    count = coughnet.count(
        tmp_path / "card", recorded_at="auto", workers=1, out=tmp_path / "count", **options
    )
    review = coughnet.review(count.out, items=16, out=tmp_path / "review")
    # These recordings have a cough in every even second.
    truth = ["other" if int(start + 0.45) % 2 else "cough" for start in review.table["start"]]
    page = visit(review.out, "review.html", width=360)
    assert PATIENT not in page.inner_text("body") and ".flac" not in page.inner_text("body")
    page.check("#unblind")
    assert PATIENT in page.inner_text("#where") and page.locator("b, i").count() == 0
    assert "private audio" in page.inner_text("body") and len(truth) > 12

    answer(page, ["z", "p", "u", "Control+c"])
    page.reload()
    assert page.inner_text("#where") == "3 of 16 · 2 answered"
    tone = "Int16Array.from({length: 256}, (_, n) => 9000 * Math.sin(Math.PI * n / 8))"
    spectrum = page.evaluate(f"[...spectrumDb({tone}, 128)]")  # 1 kHz, in bins of 62.5 Hz.
    assert spectrum[16] == max(spectrum) > max(spectrum[:14] + spectrum[19:]) + 60
    page.keyboard.press("r")
    page.wait_for_function("() => player.played.length && player.duration === 1")
    assert list(save(page, tmp_path / "early.csv")["label"]) == ["partner", "unsure"]
    answer(page, [word[0].upper() for word in truth[2:]])
    page.keyboard.press("c")  # After the end.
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


def test_moving_back_changes_one_answer_and_a_saved_file_loads(visit, tmp_path):
    review = coughnet.review(STORED / "count", out=tmp_path / "review")
    page = visit(review.out, "review.html")
    answer(page, "ccccc")
    for key in ["ArrowRight", *["ArrowLeft"] * 5, "ArrowRight"]:  # The first may not skip a sound.
        page.keyboard.press(key)
    assert page.inner_text("[aria-pressed=true]").startswith("Cough")
    answer(page, "o")
    assert page.inner_text("#where") == "3 of 8 · 5 answered"
    page.keyboard.press("End")
    assert page.inner_text("#where") == "6 of 8 · 5 answered"
    page.reload()
    saved = save(page, tmp_path / "saved.csv")
    assert list(saved["label"]) == ["cough", "other", "cough", "cough", "cough"]

    edited = saved.assign(note='a; "b",\nc').iloc[::-1, ::-1].drop(index=2)
    edited.to_csv(tmp_path / "excel.csv", sep=";", index=False, encoding="utf-16")
    saved.assign(item="r0-1").to_csv(tmp_path / "foreign.csv")
    saved.assign(label="sneeze").to_csv(tmp_path / "odd.csv")
    elsewhere = visit(review.out, "review.html")
    for name, said, where in (
        ("excel.csv", "Loaded 4", "3 of 8 · 4 answered"),
        ("foreign.csv", "answers no sound", "3 of 8 · 4 answered"),
        ("odd.csv", 'the label "sneeze"', "3 of 8 · 4 answered"),
        ("saved.csv", "Loaded 5", "6 of 8 · 5 answered"),
    ):
        elsewhere.set_input_files("#file", tmp_path / name)
        elsewhere.get_by_text(said).wait_for()
        assert elsewhere.inner_text("#where") == where
    assert save(elsewhere, tmp_path / "again.csv").equals(saved)


def test_only_a_sound_that_has_played_takes_an_answer(visit, tmp_path):
    page = visit(coughnet.review(STORED / "count", out=tmp_path).out, "review.html")
    hear(page)
    page.evaluate("player.defaultPlaybackRate = 0.1")  # So that a slow machine is still too early.
    page.dblclick("[data-answer=cough]")
    page.keyboard.press("c")
    assert page.inner_text("#where") == "2 of 8 · 1 answered"
    assert page.inner_text("#status").startswith("Hear the whole second")


def test_space_answers_nothing_and_each_listener_has_their_own_answers(visit, tmp_path):
    mine, theirs = (coughnet.review(STORED / "count", out=tmp_path / n).out for n in "ab")
    page = visit(mine, "review.html")
    hear(page)
    page.click("[data-answer=cough]")
    hear(page)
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
    answer(page, "u")
    saved = save(page, tmp_path / "answers.csv")
    assert list(saved["start"]) == list(before["start"])
    (changed,) = saved[saved["label"] != before["label"].astype(str)].itertuples()
    assert (changed.label, changed.reviewed) == ("unsure", "yes")
    assert changed.earlier_label == str(before["label"][changed.Index])
    run = coughnet.lopo(tmp_path / "answers.csv", epochs=1, workers=1, out=tmp_path / "run")
    assert run.summary["coughs"] + run.summary["others"] == len(before) - 1
