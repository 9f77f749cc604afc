"""A review covers what the nights count, and its answers follow their audio."""

import shutil

import numpy as np
import pandas as pd
import pytest

import coughnet
from coughnet.data.cohort import open_cohort
from coughnet.personalization.rounds import single_round

NIGHT, NEXT = "007/20260714_220000.wav", "007/20260715_220000.wav"


@pytest.fixture
def counted(cards):
    cards.record(NIGHT), cards.record(NEXT, 3)
    cards.count()
    return cards


def estimated(cards, name):
    review = cards.review(name, random_share=1)
    return cards.estimate(review, cards.answer(review))


@pytest.mark.parametrize("corrected", [False, True])
def test_the_estimate_is_of_what_the_nights_count(counted, corrected):
    counted.copy(NIGHT, NIGHT.replace("/", "/again/"))
    if corrected:
        counted.correct(NIGHT, 4)
    counted.count()
    assert counted.table("nights")["coughs"].sum() == 7
    assert list(estimated(counted, "a").table["counted"]) == [7]
    (counted.cards / NIGHT).unlink()
    assert list(estimated(counted, "b").table["counted"]) == [7]


def test_audio_that_is_gone_or_replaced_is_not_played_but_still_estimated(counted, caplog):
    counted.record(NEXT, 1)
    result = estimated(counted, "a")
    assert list(result.table["counted"]) == [7] and NEXT in result.message and NEXT in caplog.text
    assert not pd.read_csv(counted.top / "a" / "items.csv")["path"].str.contains(NEXT).any()


def test_answers_are_not_learnt_with_other_audio(counted):
    answers = counted.answer(counted.review())
    counted.move(NEXT, later := NEXT.replace("007", "007/kept"))
    counted.record(NEXT, 1)
    with pytest.raises(coughnet.InputError, match="holds other audio"):
        coughnet.finetune(answers, patient="007", checkpoint=counted.model, out=counted.top / "f")
    assert set(open_cohort(answers, skip_bad=True).rows["session"]) == {"2026-07-14"}
    counted.count()
    files = {file.rpartition("cards/")[2] for file in open_cohort(answers).rows["file"]}
    assert files == {NIGHT, later}


def test_answers_follow_a_refiled_card(counted, caplog):
    answers = counted.answer(counted.review())
    counted.move("007", "008")
    counted.count()
    assert open_cohort(answers).patients == ["008"] and "taken as '008'" in caplog.text


def test_a_second_round_after_a_move_and_a_spreadsheet(counted, tmp_path_factory):
    first = counted.review(items=6)
    pd.read_csv(counted.answer(first)).assign(session="14/07/2026").to_csv(
        counted.top / "answers.csv", sep=";", decimal=",", index=False
    )
    moved = type(counted)(shutil.move(counted.top, tmp_path_factory.mktemp("new") / "study"))
    answers = moved.top / "answers.csv"
    assert open_cohort(answers).patients == ["007"]
    second = moved.review("second", answers=answers, random_share=1, seed=1)
    both = pd.concat([first.table, second.table])
    assert both["model_score"].count() == second.summary["sounds"]
    assert not both.duplicated(["audio_id", "start"]).any()
    page = (second.out / "review.html").read_text()
    assert "14/07" not in page and ",7," not in page and str(counted.top) not in page
    (row,) = moved.estimate(second, moved.answer(second)).table.itertuples()
    assert row.heard_counted == 7 and row.corrected_low == row.corrected_high


@pytest.mark.parametrize(
    ("sizes", "tested"),
    [([2] * 49 + [1], range(39, 50)), ([5, 5, 5], [2]), ([1, 98, 1], [0, 2]), ([1, 9], [1])],
)
def test_finetune_tests_on_enough_of_the_last_nights(sizes, tested):
    nights = np.repeat(np.arange(len(sizes)), sizes)
    rows = pd.DataFrame({"session": [f"night{n}" for n in nights], "recording": nights})
    rows = rows.assign(start=10.0 * rows.index, snippet=rows.index + 1, label=rows.index % 2)
    assert set(nights[single_round(rows, 1.0).test]) == set(tested)


def test_a_half_finished_save_is_said_to_be(counted, caplog):
    review = counted.review(items=10)
    pd.read_csv(answers := counted.answer(review)).head(4).to_csv(answers)
    result = counted.estimate(review, answers)
    assert result.summary["unanswered"] == 6 and "6 unanswered" in result.message
    assert (
        "6 of the 10" in caplog.text and "6 of the 10" in (result.out / "report.html").read_text()
    )


def test_a_second_round_that_stops_early_uses_earlier_answers_only_as_far(counted):
    earlier = counted.answer(counted.review("a", items=6), "earlier.csv")
    second = counted.review("b", answers=earlier, random_share=1, seed=1)
    places, answers = counted.table("earlier_answers", second.out)["place"], counted.answer(second)
    assert counted.estimate(second, answers).summary["random_answers"] == len(second.table) + 6
    pd.read_csv(answers).head(2).to_csv(answers, index=False)
    heard = counted.estimate(second, answers).summary["random_answers"]
    assert heard == 2 + (places <= 2).sum() < 8


def test_an_estimate_says_that_its_count_has_changed(counted, caplog):
    answers = counted.answer(review := counted.review())
    counted.count(), counted.estimate(review, answers)
    assert "has changed" not in caplog.text
    counted.correct(NIGHT)
    counted.count()
    assert "has changed" in (counted.estimate(review, answers).out / "report.html").read_text()


def test_answers_that_name_no_audio_are_said_to_rest_on_paths(counted, caplog):
    open_cohort(answers := counted.answer(counted.review()))
    assert "by path alone" not in caplog.text
    pd.read_csv(answers).drop(columns=["audio_id", "count_folder"]).to_csv(answers, index=False)
    open_cohort(answers)
    assert "by path alone" in caplog.text
