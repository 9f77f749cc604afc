import numpy as np
import pytest
import torch

from coughnet.common.config import Augment
from coughnet.data.augment import Augmenter
from coughnet.data.extraction import extract, extract_copies
from coughnet.features.logmel import LogMel
from coughnet.formats.cohort import open_cohort
from coughnet.personalization.copies import Copier, Wish
from coughnet.personalization.rounds import swapped_rounds


@pytest.fixture(scope="module")
def copier(cohort):
    own = open_cohort(cohort).take(np.arange(32))
    return Copier(own, Augmenter(Augment(copies=3, reverse=0.3, reverb=0), 8000, 8000), 0)


def test_one_pass_gives_each_front_end_what_the_cache_would(copier):
    frontends, rounds = [LogMel(), LogMel(60)], swapped_rounds(copier.cohort.rows, 3, 4)
    wishes = [Wish(frontends[0], 1000), Wish(frontends[1], 1000, plain=True)]
    (nothing, first), (plain, second) = copier.make(rounds, wishes, threads=2)
    assert not len(nothing)
    assert torch.allclose(plain.features(), extract(copier.cohort, frontends[1]).features())
    for frontend, copies in zip(frontends, (first, second), strict=True):
        cached = extract_copies(copier.cohort, frontend, copier.augmenter, 3, 0)
        assert torch.allclose(copies.features(), cached.features(), atol=1e-4)
        assert list(copies.labels) == list(cached.labels)


@pytest.mark.parametrize(("enough", "each"), [(0, 0), (1, 1), (20, 2), (1000, 3)])
def test_only_the_adaptation_side_is_copied_and_no_more_than_is_enough(enough, each, copier):
    split = swapped_rounds(copier.cohort.rows, 3, 4)[1]
    ((_, copies),) = copier.make([split], [Wish(LogMel(), enough)])
    assert list(copies.rows["origin"]) == list(np.repeat(np.arange(16, 32), each))
