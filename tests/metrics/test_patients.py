import numpy as np
import pytest
import scipy
from scipy.stats import bootstrap

from coughnet.metrics.operating import share_served
from coughnet.metrics.patients import (
    bland_altman,
    hourly_agreement,
    intraclass_correlation,
    ratio_interval,
)


def test_the_interval_agrees_with_scipys_bootstrap_over_patients():
    rng = np.random.default_rng(0)
    coughs = rng.integers(5, 200, 25)
    found = rng.binomial(coughs, rng.beta(4, 1, 25))
    expected = bootstrap(
        (found, coughs),
        lambda a, b, axis: a.sum(axis) / b.sum(axis),
        paired=True,
        method="percentile",
    ).confidence_interval
    assert ratio_interval(found, coughs) == pytest.approx(tuple(expected), abs=0.012)


def test_one_patient_gives_no_interval_however_many_coughs():
    assert np.isnan(ratio_interval(np.array([900, 0]), np.array([1000, 0]))).all()


def test_specificity_099_serves_homes_of_up_to_2000_events():
    assert share_served(np.array([0, 450, 2000, 2001, 27_000]), 0.99, 20) == 3 / 5


# Bland and Altman (2007), Table 1: each subject's ejection fractions by two methods.
EJECTION = [
    ([7.83, 7.42, 7.89, 7.12, 7.88], [6.57, 5.62, 6.90, 6.57, 6.35]),
    ([6.16, 7.26, 6.71, 6.54], [4.06, 4.29, 4.26, 4.09]),
    ([4.75, 5.24, 4.86, 4.78, 6.05, 5.42], [4.71, 5.50, 5.08, 5.02, 6.01, 5.67]),
    ([4.21, 3.61, 3.72, 3.87, 3.92], [4.14, 4.20, 4.61, 4.68, 5.04]),
    ([3.13, 2.98, 2.85, 3.17, 3.09, 3.12], [3.03, 2.86, 2.77, 2.46, 2.32, 2.43]),
    ([5.92, 6.42, 5.92, 6.27], [5.90, 5.81, 5.70, 5.76]),
    ([7.13, 6.62, 6.58, 6.93], [5.09, 4.63, 4.61, 5.09]),
    ([4.54, 4.81, 5.11, 5.29, 5.39, 5.57], [4.72, 4.61, 4.36, 4.20, 4.36, 4.20]),
    ([4.48, 4.92, 3.97], [3.17, 3.12, 2.96]),
    ([4.22, 4.65, 4.74, 4.44, 4.50], [4.35, 4.62, 3.16, 3.53, 3.53]),
    ([6.78, 6.07, 6.52, 6.42, 6.41, 5.76], [7.20, 6.09, 7.00, 7.10, 7.40, 6.80]),
    ([5.06, 4.72, 4.90, 4.80, 4.90, 5.10], [4.50, 4.20, 3.80, 3.80, 4.20, 4.50]),
]
# Bland and Altman (1986), Table 1: 17 people's peak flow by two meters.
FLOW = np.array(
    [
        [494, 395, 516, 434, 476, 557, 413, 442, 650, 433, 417, 656, 267, 478, 178, 423, 427],
        [512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451],
    ]
).T


def test_limits_of_agreement_match_the_published_example():
    differences = np.concatenate([np.subtract(*pair) for pair in EJECTION])
    subjects = np.repeat(range(12), [len(first) for first, _ in EJECTION])
    published = 0.6021667, -1.3394565, 2.5437899
    assert bland_altman(differences, subjects) == pytest.approx(published, abs=1e-6)
    for independent in np.arange(60), np.zeros(60):
        limits = bland_altman(differences, independent)[1:]
        assert limits == pytest.approx((-1.2815052, 2.4858386), abs=1e-6)


def test_intraclass_correlation_matches_shrout_and_fleiss():
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    assert intraclass_correlation(np.array(ratings)) == pytest.approx(0.29, abs=0.005)


def test_more_hours_of_the_same_patients_narrow_no_interval():
    once = hourly_agreement(FLOW, np.ones(17), np.arange(17))
    assert once["concordance"] == pytest.approx(0.94274243)  # As R's DescTools and epiR give it.
    assert once["bias"] == pytest.approx(2.1, abs=0.05)
    assert once["upper_limit"] - once["bias"] == pytest.approx(1.96 * 38.8, abs=0.1)
    assert once["bias_high"] - once["bias_low"] == pytest.approx(2 * 1.96 * 38.8 / 17**0.5, rel=0.1)
    assert once["ratio"] == pytest.approx(scipy.stats.gmean(FLOW[:, 1] / FLOW[:, 0]), abs=1e-3)
    often = hourly_agreement(FLOW.repeat(8, 0), np.ones(136), np.arange(17).repeat(8))
    for name in "bias_low", "upper_limit_high", "concordance_low", "ratio_lower_limit_low":
        assert often[name] == pytest.approx(once[name])
