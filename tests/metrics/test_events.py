import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

from coughnet.metrics import events
from coughnet.metrics.events import concordance


def spans(*starts, length=0.3):
    return np.array([(start, start + length) for start in sorted(starts)]).reshape(-1, 2)


@given(*[st.lists(st.integers(0, 60), max_size=12)] * 2)
def test_onset_matching_is_one_to_one_and_as_large_as_possible(truth, found):
    truth, found = (spans(*(np.array(ticks) / 20)) for ticks in (truth, found))
    close = np.abs(truth[:, :1] - found[:, 0]) < 0.2501
    pairs = events.match_onsets(truth, found, 0.25)
    assert len(pairs) == close[linear_sum_assignment(close, maximize=True)].sum()
    assert close[tuple(pairs.T)].all() and len(set(pairs[:, 1])) == len(pairs)


def test_frames_and_bouts_agree_with_timescoring():
    rng = np.random.default_rng(0)
    places = np.arange(1, 60) * 10.0
    truth = spans(*rng.choice(places, 35, replace=False), length=1.0)
    found = spans(
        *(rng.choice(places, 35, replace=False) + rng.integers(-6, 6, 35) / 4), length=0.6
    )
    counts, _ = events.match_counts(truth, found, 0.25)
    masks = [Annotation([tuple(span) for span in each], 20, 12400) for each in (truth, found)]
    strict = EventScoring.Parameters(0, 0, 0, 300, 2)
    for level, oracle in (
        ("frame", SampleScoring(*masks, 20)),
        ("bout", EventScoring(*masks, strict)),
    ):
        assert counts[f"{level}_hits"] == oracle.tp > 0
        assert counts[f"{level}_found"] - oracle.tp == oracle.fp > 0


def test_every_level_on_a_worked_example():
    counts, errors = events.match_counts(
        spans(1, 1.5, 2, 10, 20), spans(1.1, 2, 2.05, 10.28, 30), 0.25
    )
    assert (counts["onset_hits"], counts["overlap_hits"]) == (2, 3)
    assert [counts[f"bout_{part}"] for part in ("hits", "true", "found")] == [2, 3, 3]
    assert [counts[f"fit_{part}"] for part in ("hits", "true", "found")] == [2, 3, 3]
    assert errors.ravel() == pytest.approx([0.1, 0.05, 0.28, 0.28])


def test_a_pause_of_two_seconds_ends_a_bout():
    assert list(events.bout_numbers(spans(0, 2.29, 4.59))) == [0, 0, 1]
    assert not any(events.match_counts(spans(), spans(), 0.25)[0].values())


def test_a_partners_cough_is_neither_hit_nor_false():
    kept = events.without_partner(spans(1), spans(1, 5, 9), spans(1.1, 5), 0.25)
    assert list(kept[:, 0]) == [1, 9]


def test_agreement():
    counts = np.array([1.0, 2, 3])
    assert concordance(counts, counts) == 1 and concordance(counts, counts + 1) == pytest.approx(
        4 / 7
    )
    assert np.isnan(concordance(np.full(3, 2.0), counts)) and concordance(counts, 0 * counts) == 0


def test_a_labelled_cough_excuses_only_its_best_candidate():
    candidates = np.array([[0.9, 1.1, 0.6], [1.15, 1.4, 0.9], [3, 3.3, 0.8], [5, 5.3, 0.7]])
    assert list(events.false_scores(spans(1), spans(3), candidates)) == [0.6, 0.7]
