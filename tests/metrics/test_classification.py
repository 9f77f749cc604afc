import math

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score, roc_curve

from coughnet.metrics import operating
from coughnet.metrics.classification import Confusion, auc, auc_interval, cohort_curve
from coughnet.metrics.patients import holm, wilcoxon_p
from coughnet.models.classical.hmm import one_against_one_auc

RNG = np.random.default_rng(0)
LABELS = RNG.integers(2, size=600)
SCORES = np.round(RNG.normal(LABELS, 1), 1)


def test_auc_and_its_interval_agree_with_the_slow_way():
    assert auc(LABELS, SCORES) == pytest.approx(roc_auc_score(LABELS, SCORES))
    draws = [
        auc(LABELS[at], SCORES[at])
        for at in np.random.default_rng(1).integers(600, size=(1000, 600))
    ]
    assert auc_interval(LABELS, SCORES) == pytest.approx(
        np.quantile(draws, [0.025, 0.975]), abs=0.008
    )


def test_one_class_has_no_auc():
    assert math.isnan(auc(np.ones(3), np.arange(3))) and math.isnan(
        auc_interval(np.zeros(3), np.arange(3))[0]
    )


def test_the_cohort_curve():
    levels, fractions = cohort_curve(np.array([1.0, 0.8, np.nan, 0.9, 0.9]))
    assert (list(levels), list(fractions)) == ([0.8, 0.9, 0.9, 1.0], [1, 0.75, 0.75, 0.25])


def test_chens_uve_20_row():
    c = Confusion(tp=67, fn=2, fp=5, tn=64)
    assert [round(100 * x, 2) for x in (c.accuracy, c.recall, c.precision)] == [94.93, 97.1, 93.06]
    assert round(c.f1, 2) == 0.95


def test_teyhouees_cough_column():
    c = Confusion(tp=243, fn=34, fp=181, tn=705)
    assert [round(100 * x) for x in (c.accuracy, c.recall, c.specificity)] == [82, 88, 80]


def test_the_papers_required_specificities():
    needed = [operating.required_specificity(events, 20) for events in (56_000, 27_000, 450, 10)]
    assert [round(x, 4) for x in needed] == [0.9996, 0.9993, 0.9556, 0]


def test_operating_points_lie_on_the_roc_curve():
    false, true, _ = roc_curve(LABELS, SCORES, drop_intermediate=False)
    for specificity in (0.5, 0.9, 0.99, 1.0):
        expected = true[false <= 1 - specificity + 1e-12].max()
        assert operating.sensitivity_at(LABELS, SCORES, specificity) == pytest.approx(expected)
    best = Confusion.of(LABELS, operating.youden_threshold(LABELS, SCORES) <= SCORES)
    assert best.recall + best.specificity - 1 == pytest.approx((true - false).max())


def test_few_negatives_give_a_bound_not_a_measurement():
    assert operating.specificity_bound(0, 50) == pytest.approx(0.05 ** (1 / 50))
    assert operating.measurable(0.99, 100) and not operating.measurable(0.99, 99)


def test_paired_tests():
    assert wilcoxon_p(np.zeros(7), np.array([1, 2, 3, 4, 5, 6, np.nan])) == pytest.approx(2 / 64)
    assert wilcoxon_p(np.ones(3), np.ones(3)) == 1
    assert holm(np.array([0.04, np.nan, 0.01, 0.03])) == pytest.approx(
        [0.06, np.nan, 0.03, 0.06], nan_ok=True
    )


def test_multi_class_figures():
    rng = np.random.default_rng(0)
    truth, posteriors = rng.integers(5, size=300), rng.dirichlet(np.ones(5), 300)
    mean = np.mean(list(one_against_one_auc(truth, posteriors).values()))
    assert mean == pytest.approx(roc_auc_score(truth, posteriors, multi_class="ovo"))


def test_a_quiet_home_does_not_get_a_threshold_of_nothing():
    labels, scores = np.array([0, 0, 1, 1]), np.array([0.1, 0.2, 0.8, 0.9])
    assert operating.budget_threshold(labels, scores, 0.0) == 0.5
