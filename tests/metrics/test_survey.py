import numpy as np
import pytest
from scipy.stats import beta

from coughnet.metrics.survey import Stratum, estimate_total


def test_a_census_is_exact_and_no_sample_says_nothing():
    assert estimate_total([Stratum(10, 10, 7), Stratum(0, 0, 0)]) == (7, 7, 7)
    assert estimate_total([Stratum(10, 10, 6, unsure=2)]) == (7.5, 6, 8)
    estimate, *ends = estimate_total([Stratum(10, 10, 7), Stratum(50, 0, 0)])
    assert np.isnan(estimate) and ends == [7, 57]


def test_in_a_large_population_it_is_jeffreyss_interval():
    _, *ends = estimate_total([Stratum(20_000, 20, 15)])
    assert np.array(ends) / 20_000 == pytest.approx(beta.ppf([0.025, 0.975], 15.5, 5.5), abs=0.001)


def test_the_interval_covers_the_truth_about_as_often_as_it_claims():
    rng, sizes, heard, covered = np.random.default_rng(0), np.array([300, 80, 200]), [20, 10, 10], 0
    for _ in range(300):
        coughs = rng.binomial(sizes, rng.uniform([0.4, 0.1, 0], [1, 0.6, 0.15]))
        hits = rng.hypergeometric(coughs, sizes - coughs, heard)
        _, low, high = estimate_total(list(map(Stratum, sizes, heard, hits)))
        covered += low <= coughs.sum() <= high
    assert 0.92 <= covered / 300 <= 0.985
