import numpy as np
import torch

from coughnet.audio.onsets import envelope_db, find_coughs
from coughnet.common.config import Augment
from coughnet.common.settings import load_config
from coughnet.corpora.sources import Source
from coughnet.data.augment import Augmenter
from coughnet.data.pool import Sources
from coughnet.data.splits import make_folds
from coughnet.features.logmel import LogMel
from coughnet.formats.cohort import open_cohort


def copies(context, count=40, **settings):
    augmenter = Augmenter(Augment(**settings), 8000, 8000)
    return augmenter(context.astype(np.float32), np.zeros(count, bool), np.random.default_rng(0))


def burst():
    time = np.arange(20800) / 8000 - 1.1
    return np.random.default_rng(0).normal(size=20800) * (
        0.2 * (time > 0) * np.exp(-np.abs(time) / 0.08) + 1e-4
    )


def test_the_onset_moves_but_stays_in_the_first_half():
    varied = copies(burst(), masking=0, snr_db=(30, 40))
    onsets = [
        find_coughs(np.pad(envelope_db(c, 8000), (2, 0), constant_values=-70))[0].start
        for c in varied
    ]
    assert varied.shape == (40, 8000) and min(onsets) < 0.1 and 0.4 < max(onsets) < 0.54


def test_with_everything_off_a_copy_is_the_snippet():
    names = (
        "shift",
        "speed",
        "level_db",
        "colour_db",
        "band_limit",
        "reverb",
        "noise",
        "masking",
    )
    assert np.allclose(
        copies(burst(), 1, **dict.fromkeys(names, 0))[0], burst()[6400:14400], atol=1e-3
    )


def test_silence_stays_finite():
    assert np.isfinite(copies(np.zeros(20800))).all()


def test_only_training_snippets_are_augmented(cohort):
    config, opened = (
        load_config("cnn", {"augment.copies": 3, "augment.reverse": 0.5}),
        open_cohort(cohort),
    )
    pool = Sources(Source(opened), config, LogMel(), False, False).pool()
    split = pool.split(make_folds(opened.rows, config.protocol, 0)[0])
    train, validation = split.train, split.validation
    versions = train.rows["origin"].value_counts()  # A validation snippet's neighbours get no copy.
    assert len(versions) == 96 - len(validation) and "007" not in train.patients
    assert set(versions) == {1, 4} and (versions == 1).sum() <= 2 * len(validation)
    assert not set(train.rows["origin"]) & set(validation.rows["origin"])
    assert torch.equal(
        validation.features(), pool.plain.features(validation.rows["origin"].to_numpy())
    )
    of_coughs = pool.copies.labels[pool.plain.labels[pool.copies.rows["origin"]] == 1]
    assert 0.3 < of_coughs.mean() < 0.7  # The reversed ones are no longer coughs.
