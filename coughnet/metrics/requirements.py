"""What a cohort's homes ask of a classifier, as in den Brinker et al."""

import numpy as np

from coughnet.metrics.operating import required_specificity

FALSE_COUGHS_PER_NIGHT = 20.0


def share_served(events_per_night: np.ndarray, specificity: float, false_coughs: float) -> float:
    """The share of patients whose nights stay within the false coughs at this specificity."""
    required = [required_specificity(events, false_coughs) for events in events_per_night]
    return float(np.mean(np.array(required) <= specificity + 1e-12))


def cohort_statistics(amounts: np.ndarray) -> dict[str, float]:
    """A column of the paper's Table I, from each patient's amount."""
    names = ("minimum", "median", "maximum", "total")
    values = (amounts.min(), np.median(amounts), amounts.max(), amounts.sum())
    return dict(zip(names, map(float, values), strict=True))
