import numpy as np
import pandas as pd
import pytest
import soundfile
import torch

import coughnet
from coughnet.common.config import Config
from coughnet.data.excerpts import Excerpt, excerpts_of, from_onsets, level_db, pseudo_labelled
from coughnet.data.sources import open_manifest
from coughnet.features.logmel import LogMel

DRY = {"speed": 0.35, "reverb": 0, "noise": 0, "colour_db": 0, "band_limit": 0, "masking": 0}
DRY["level_db"] = 0


def bursts(*onsets, seconds=12, **known):
    """Silence with a burst of 0.3 s at each onset."""
    audio = np.random.default_rng(0).normal(0, 1e-4, seconds * 8000).astype(np.float32)
    for onset in onsets:
        audio[round(onset * 8000) :][:2400] *= 1000
    return Excerpt(audio, level_db(audio, 8000), 0, len(audio), 8000, **known)


def batches(*excerpts, **crops):
    crops = {"per_epoch": 128, "overlap": 0, "isolate": 0, "cough_share": 0.9} | crops
    config = Config(model={"name": "detector"}, augment=DRY, crops=crops)
    return coughnet.new_model("detector").training_task().loader(None, excerpts, [1.0], config)


def test_the_targets_follow_the_sound_at_every_speed():
    excerpt = bursts(3, 3.6, 8, coughs=np.array([[3, 3.3], [3.6, 3.9], [8, 8.3]]))
    batch = next(iter(batches(excerpt)))
    level = batch.features.logsumexp(2).unflatten(1, (-1, 2)).amax(2)
    loud = level > level.max() - 5
    inside, onset = batch.labels[..., 1] > 0, batch.labels[..., 0] > 0.95
    with_cough = inside.any(1)
    assert with_cough.sum() > 48 and loud[inside].float().mean() > 0.99
    assert inside[with_cough][loud[with_cough]].float().mean() > 0.85
    assert not loud[:, :-4][onset[:, 4:]].any() and loud[:, 4:][onset[:, :-4]].all()


def test_every_pass_mixes_new_crops_and_the_seed_repeats_them():
    excerpt = bursts(3, coughs=np.array([[3, 3.3]]))
    loader = batches(excerpt)
    first, second, again = (next(iter(each)) for each in (loader, loader, batches(excerpt)))
    assert not torch.equal(first.features, second.features)
    assert torch.equal(first.features, again.features)


def test_a_partners_cough_teaches_nothing():
    excerpt = bursts(3, 4, coughs=np.array([[3, 3.3]]), unknown=np.array([[3.95, 4.35]]))
    batch = next(iter(batches(excerpt)))
    level = batch.features.logsumexp(2).unflatten(1, (-1, 2)).amin(2)
    heard = (level > level.max() - 5) & batch.labels[..., 1].any(1, keepdim=True)
    taught_as_other = heard & (batch.labels.amax(2) < 0.01) & (batch.weights > 0)
    assert (heard & (batch.weights == 0)).sum() > 200 and taught_as_other.sum() < 20


def test_a_loose_label_moves_to_its_onset_and_any_other_stays():
    audio = bursts(1, 3, 5).samples()
    audio[-8000:] = 0
    tight, silent, tiny, past_the_end = [2.98, 3.3], [11.2, 11.6], [5, 5.001], [13, 14]
    labels = np.array([[0.75, 1.5], tight, silent, tiny, past_the_end])
    moved = from_onsets(labels, audio, 8000)
    assert moved[0] == pytest.approx([1, 1.5], abs=0.011) and (moved[1:] == labels[1:]).all()


def test_loose_label_files_train_as_tight_ones(tmp_path):
    soundfile.write(tmp_path / "a.wav", bursts(1, 3).samples(), 8000)
    (tmp_path / "a.txt").write_text("0.8\t1.4\tcough\n2.7\t3.4\tcough\n")
    (tmp_path / "a.csv").write_text("path,patient,labels\na.wav,a,a.txt\n")
    (excerpt,), _ = excerpts_of(open_manifest(tmp_path / "a.csv"), LogMel())
    assert excerpt.coughs[:, 0] == pytest.approx([1, 3], abs=0.011)


def test_a_second_sound_can_be_louder_than_the_cough():
    cough, other = bursts(3, coughs=np.array([[3, 3.3]])), bursts(3)
    loudest = []
    for over_db in (-20, 20):
        batch = next(iter(batches(cough, other, overlap=1, overlap_db=(over_db, over_db))))
        loudest.append(batch.features[batch.labels[..., 1].any(1)].amax((1, 2)).median())
    assert 15 < (loudest[1] - loudest[0]) * 10 / np.log(10) < 25


def test_the_model_labels_only_what_it_is_sure_of():
    clip = bursts(1, 3, 5, seconds=8, holds_cough_s=8.0)
    marked = pseudo_labelled(clip, np.array([[1, 1.3, 0.9], [3, 3.3, 0.3]]))
    assert marked.coughs.tolist() == [[1, 1.3]]
    for moment, doubtful in ((3.1, True), (5.1, True), (7, False)):
        covered = (marked.unknown[:, 0] < moment) & (moment < marked.unknown[:, 1])
        assert covered.any() == doubtful
    assert pseudo_labelled(clip, np.empty((0, 3))).unknown.tolist() == [[0, 8]]


@pytest.mark.parametrize("alias", [False, True])
def test_no_crop_comes_from_a_left_out_or_validation_recording(alias, scenes, tmp_path):
    table = pd.read_csv(scenes)[["path", "patient", "labels"]]
    table[["path", "labels"]] = table[["path", "labels"]].map(lambda name: scenes.parent / name)
    table.to_csv(tmp_path / "main.csv", index=False)
    table[:2].assign(patient="alias" if alias else "sim01").to_csv(
        tmp_path / "extra.csv", index=False
    )
    data = coughnet.CoughDataModule(
        tmp_path / "main.csv",
        ["sim01"],
        extra=[tmp_path / "extra.csv"],
        model=coughnet.new_model("detector"),
        settings={"protocol.validation_by": "snippet", "protocol.validation_fraction": 0.4},
    )
    train, validation = data.train_dataloader().excerpts, data.val_dataloader().excerpts
    assert {excerpt.patient for excerpt in [*train, *validation]} == {"sim02", "sim03"}
    assert validation and not {e.first for e in train} & {e.first for e in validation}
