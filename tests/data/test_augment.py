import logging

import numpy as np
import pytest
import soundfile
import torch

import coughnet
from coughnet.audio.onsets import envelope_db, find_coughs
from coughnet.common.config import Augment
from coughnet.common.settings import load_config
from coughnet.data.audio import Clips, cuts
from coughnet.data.augment import Augmenter, _fft
from coughnet.data.cohort import open_cohort
from coughnet.data.copies import augmented_copies
from coughnet.data.dataset import Sources
from coughnet.data.sources import Source
from coughnet.data.splits import make_folds
from coughnet.data.tasks import Task
from coughnet.features.logmel import LogMel
from coughnet.features.speech import Waveform

SHARES = ["shift", "speed", "level_db", "colour_db", "band_limit", "reverb", "noise", "masking"]
OFF = dict.fromkeys(SHARES, 0)


def burst(rate=8000):
    time = np.arange(round(2.6 * rate)) / rate - 1.1
    envelope = 0.2 * (time > 0) * np.exp(-np.abs(time) / 0.08) + 1e-4
    return (np.random.default_rng(0).normal(size=len(time)) * envelope).astype(np.float32)


def varied(sound, count=40, rate=8000, backwards=False, **settings):
    """The second from 0.8 s on, whose moment 0.3 s stays in its place."""
    sounds = cuts(np.zeros(count, int), anchor_s=1.1, at_s=0.3, backwards=backwards)
    augmenter = Augmenter(Augment(**settings), rate, rate)
    return augmenter(Clips([sound]), sounds, np.random.default_rng(0))[0].numpy()


def test_the_onset_moves_but_stays_in_the_first_half(tmp_path):
    soundfile.write(tmp_path / "a.wav", burst(), 8000, "FLOAT")
    (tmp_path / "a.csv").write_text("path,start,label,patient\na.wav,0.8,cough,a")
    augmenter = Augmenter(Augment(masking=0, snr_db=(30, 40)), 8000, 8000)
    cohort = open_cohort(tmp_path / "a.csv")
    copies = augmented_copies(cohort, Waveform(8000, 1), augmenter, np.array([40]), 0).features()
    onsets = [
        find_coughs(np.pad(envelope_db(c, 8000), (2, 0), constant_values=-70))[0].start
        for c in copies.numpy()
    ]
    assert copies.shape == (40, 8000) and min(onsets) < 0.1 and 0.4 < max(onsets) < 0.54


@pytest.mark.parametrize("rate", [8000, 22050])
def test_with_everything_off_a_copy_is_the_snippet_or_its_mirror_image(rate):
    sound, first, anchor = burst(rate), round(0.8 * rate), round(1.1 * rate)
    assert np.allclose(varied(sound, 1, rate, **OFF)[0], sound[first:][:rate], atol=1e-5)
    mirrored = sound[: anchor + round(0.3 * rate) + 1][::-1][:rate]
    assert np.allclose(varied(sound, 1, rate, True, **OFF)[0], mirrored, atol=1e-5)


def test_silence_stays_finite():
    assert np.isfinite(
        varied(np.zeros(20800, np.float32), muffle=0.5, clipping=0.5, gain_control=1)
    ).all()


def test_muffling_takes_the_treble_and_keeps_the_power():
    plain, muffled = (varied(burst(), **OFF, muffle=share) for share in (0, 1))
    spectra = [np.abs(np.fft.rfft(each)) ** 2 for each in (plain, muffled)]
    before, after = (each[:, 3000:].sum(1) / each[:, :400].sum(1) for each in spectra)
    assert (after < 0.4 * before).all() and after.min() < 1e-3 * before.min()
    assert np.square(muffled).sum(1) == pytest.approx(np.square(plain).sum(1), rel=0.01)


def test_the_background_lies_as_far_under_the_sound_as_asked():
    noisy = varied(burst(), **OFF | {"noise": 1}, snr_db=(20, 20))
    loudest = np.sqrt(np.square(burst()[8800:9600]).mean())
    under_db = 20 * np.log10(loudest / noisy[:, :2000].std(1))
    assert 18 < under_db.min() < 24 and under_db.max() < 30


def test_gain_control_lifts_the_room_and_not_the_peak():
    plain, lifted = (varied(burst(), **OFF, gain_control=share) for share in (0, 1))
    before_db = 20 * np.log10(lifted[:, :2000].std(1) / plain[:, :2000].std(1))
    assert np.median(before_db) > 10 and before_db.max() > 25
    assert np.abs(lifted).max() < 1.001 * np.abs(plain).max()


def test_a_gpu_transforms_round_numbers_of_rows():
    seen = []

    def transform(rows, size):
        seen.append(len(rows))
        return torch.fft.rfft(rows, size)

    for device, count in (("cpu", 5), ("meta", 5), ("meta", 32), ("meta", 33)):
        assert _fft(transform, torch.zeros(count, 16, device=device), 16).shape == (count, 9)
    assert seen == [5, 32, 32, 64]


def test_no_gain_goes_past_full_scale():
    peaks = np.abs(varied(burst(), **OFF | {"level_db": 20})).max(1)
    assert peaks.max() == pytest.approx(1) and peaks.min() < 0.15


def first_batch(cohort, name, changes):
    model = coughnet.new_model(name, settings={"crops.per_epoch": 32} if name != "cnn" else {})
    settings = {f"augment.{key}": value for key, value in changes.items()}
    data = coughnet.CoughDataModule(cohort, batch_size=32, model=model, settings=settings)
    return next(iter(data.train_dataloader())).features


@pytest.fixture(scope="module")
def small(edited):
    return edited(lambda table: table[:16])


@pytest.mark.parametrize("name", ["cnn", "detector"])
def test_every_key_acts_on_every_model_or_a_warning_says_why_not(name, small, tmp_path, caplog):
    soundfile.write(sound := tmp_path / "a.wav", burst(), 8000)
    changes = {"copies": 3, "clipping": 0.9, "snr_db": (0, 1), "rooms": sound, "backgrounds": sound}
    usual = {"copies": 2} if name == "cnn" else {}
    before = first_batch(small, name, usual)
    for key in Augment.model_fields:
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            after = first_batch(small, name, usual | {key: changes.get(key, 0.25)})
        assert torch.equal(before, after) == (f"augment.{key} has no effect" in caplog.text), key


def test_keys_that_another_switches_off_are_named(small, caplog):
    first_batch(small, "cnn", {"muffle": 0.5})
    assert "augment.muffle has no effect, because augment.copies is 0" in caplog.text
    first_batch(small, "detector", {"noise": 0})
    assert "augment.snr_db has no effect, because augment.noise is 0" in caplog.text


def test_only_training_snippets_are_augmented(cohort):
    config, opened = (
        load_config("cnn", {"augment.copies": 3, "augment.reverse": 0.5}),
        open_cohort(cohort),
    )
    dataset = Sources(Source(opened), config, Task(LogMel()), False).dataset(torch.device("cpu"))
    split = dataset.split(make_folds(opened.rows, config.protocol, 0)[0])
    train, validation = split.train, split.validation
    versions = train.rows["origin"].value_counts()  # A validation snippet's neighbours get no copy.
    assert len(versions) == 96 - len(validation) and "007" not in train.patients
    assert set(versions) == {1, 4} and (versions == 1).sum() <= 2 * len(validation)
    assert not set(train.rows["origin"]) & set(validation.rows["origin"])
    assert torch.equal(
        validation.features(), dataset.plain.features(validation.rows["origin"].to_numpy())
    )
    of_coughs = dataset.copies.labels[dataset.plain.labels[dataset.copies.rows["origin"]] == 1]
    assert 0.3 < of_coughs.mean() < 0.7  # The reversed ones are no longer coughs.
