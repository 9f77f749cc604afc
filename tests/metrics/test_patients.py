import numpy as np
import pytest
from scipy.stats import bootstrap

from coughnet.metrics.operating import share_served
from coughnet.metrics.patients import ratio_interval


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
