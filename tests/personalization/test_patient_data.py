import numpy as np
import pytest

import coughnet
from coughnet.common.settings import load_config
from coughnet.data.sources import open_manifest
from coughnet.personalization.patient_data import CohortData
from coughnet.personalization.rounds import Round, swapped_rounds


@pytest.mark.parametrize(("enough", "each"), [(0, 0), (1, 1), (20, 2), (1000, 3)])
def test_only_the_adaptation_side_is_copied_and_no_more_than_is_enough(enough, each, cohort):
    config = load_config("cnn", {"finetune.augment.copies": 3})
    data = CohortData(open_manifest(cohort), coughnet.new_model(), config).of("007")
    split = swapped_rounds(data.rows, 3, 4)[1]
    copies = data.with_copies([split], enough, config, "cpu", 2).copies
    origins = list(copies.rows["origin"]) if copies else []
    assert origins == list(np.repeat(np.arange(16, 32), each))


def test_no_copy_reaches_into_a_test_snippet(cohort):
    config = load_config("cnn", {"finetune.augment.copies": 1})
    data = CohortData(open_manifest(cohort), coughnet.new_model(), config).of("007")
    split = Round(np.arange(8), np.arange(8, 16), "time")
    assert list(data.rows["start"][7:9]) == [7, 8]
    copies = data.with_copies([split], 1000, config, "cpu", 2).copies
    assert list(copies.rows["origin"]) == list(range(7))
