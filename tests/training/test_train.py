import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import coughnet
from coughnet.data.examples import Examples
from coughnet.data.loader import Batch, SnippetLoader
from coughnet.metrics.operating import youden_threshold
from coughnet.models.calibration import platt_scaling


def weights(result):
    return torch.cat([p.flatten() for p in coughnet.load_model(result.out).parameters()])


def logged(result, tag):
    return [
        event.value for event in EventAccumulator(str(result.out / "logs")).Reload().Scalars(tag)
    ]


def numbered(labels):
    rows = pd.DataFrame({"label": labels, "patient": "a", "origin": range(len(labels))})
    return Examples.of(np.arange(len(labels), dtype=np.float32)[:, None], rows)


class Interrupt(pl.Callback):
    """Presses Ctrl-C once, at the start of the epoch in `at` or at the end of the fit."""

    def __init__(self, *at):
        self.moments, self.began = list(at), []

    def press(self, moment):
        if moment in self.moments:
            self.moments.remove(moment)
            raise KeyboardInterrupt

    def on_train_epoch_start(self, trainer, model):
        self.began.append(trainer.current_epoch)
        self.press(trainer.current_epoch)

    def on_train_end(self, trainer, model):
        self.press("end")


def resumed(manifest, out, interrupt, **options):
    with pytest.raises(KeyboardInterrupt):
        coughnet.train(manifest, out=out, callbacks=[interrupt], **options)
    assert not (out / "model.ckpt").exists()
    return coughnet.train(manifest, out=out, callbacks=[interrupt], **options)


TINY_DETECTOR = {"model.channels": [4, 4, 4, 4], "model.width": 8, "training.batch_size": 8}


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("cnn", {"training.hard_negative_share": 0.2, "training.schedule": "one-cycle"}),
        ("detector", TINY_DETECTOR | {"crops.per_epoch": 16, "crops.label_every": 2}),
    ],
)
def test_an_interrupted_train_resumes_to_the_same_model(model, settings, cohort, tmp_path):
    options, interrupt = {"model": model, "epochs": 6, "settings": settings}, Interrupt(3)
    unbroken = coughnet.train(cohort, out=tmp_path / "a", **options)
    again = resumed(cohort, tmp_path / "b", interrupt, **options)
    assert interrupt.began == [0, 1, 2, 3, 3, 4, 5]
    assert torch.equal(weights(again), weights(unbroken))
    assert coughnet.load_model(again.out).card == coughnet.load_model(unbroken.out).card


def test_two_processes_give_the_figures_of_one(cohort, tmp_path):
    # 115 training snippets in batches of 19 leave a last batch of one, for two processes.
    settings = {"model.dropout": 0, "training.batch_size": 19, "compute.accelerator": "cpu"}
    one, two = (
        coughnet.train(
            cohort, out=tmp_path / str(n), epochs=2, settings=settings | {"compute.devices": n}
        )
        for n in (1, 2)
    )
    assert (one.summary["trained_snippets"], one.summary["validation_snippets"]) == (115, 13)
    for tag in ("train/loss", "train/auc", "validation/loss", "validation/auc"):
        assert logged(two, tag) == pytest.approx(logged(one, tag), abs=1e-3)
    assert (weights(one) - weights(two)).abs().mean() < 1e-5
    card = coughnet.load_model(two.out).card
    assert len(card.trained_on) == 4 and "youden" in card.operating_points
    assert len(list((two.out / "logs").glob("events.*"))) == 1


def test_processes_share_each_batch_without_counting_anything_twice():
    counted = []
    for rank in range(3):
        batches = SnippetLoader(numbered([0] * 17), 8, seed=0)
        batches.rank, batches.processes = rank, 3
        assert len(list(batches)) == 3
        counted += [int(x) for batch in batches for x in batch.features[batch.weights > 0]]
    assert sorted(counted) == list(range(17))


def test_early_stopping_keeps_the_best_epoch(edited, tmp_path):
    noise = edited(lambda t: t.assign(label=np.random.default_rng(0).permutation(t["label"])))
    stopped = coughnet.train(
        noise, out=tmp_path / "a", epochs=80, settings={"training.patience": 3}
    )
    losses = logged(stopped, "validation/loss")
    assert len(losses) == np.argmin(losses) + 4 < 80
    best = coughnet.train(noise, out=tmp_path / "b", epochs=len(losses) - 3)
    assert torch.equal(weights(stopped), weights(best))
    options = {"epochs": 80, "settings": {"training.patience": 3}}
    again = resumed(noise, tmp_path / "c", Interrupt("end"), **options)
    assert torch.equal(weights(again), weights(best))
    assert again.summary["validation_auc"] == best.summary["validation_auc"]


def test_mining_trades_easy_negatives_for_hard_ones():
    loader = SnippetLoader(numbered([0] * 100 + [1] * 10), 8, 0, hard_share=0.3)
    logits = torch.tensor([0.9] * 3 + [1e-4] * 97 + [0.9] * 10).logit()
    loader.observe(Batch(None, None, torch.ones(110), torch.arange(110)), logits)
    loader.end_epoch(lambda sums: sums)
    visits = np.bincount(loader.visits(1), minlength=110)
    assert visits.sum() == 110 and visits[:3].sum() > 30 and (visits[100:] == 1).all()


def test_calibration_recovers_the_true_scale():
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 6, 20_000)
    labels = rng.random(len(logits)) < 1 / (1 + np.exp(1 - logits / 3))
    assert platt_scaling(labels.astype(int), logits) == pytest.approx([1 / 3, -1], abs=0.05)


@pytest.mark.parametrize(("threshold", "warned"), [(0.999, True), (0.001, False)])
def test_a_fixed_threshold_that_few_coughs_reach_is_named(
    cohort, tmp_path, caplog, threshold, warned
):
    settings = {"training.operating_point": threshold, "protocol.validation_fraction": 0.4}
    coughnet.train(cohort, epochs=1, settings=settings, out=tmp_path / "first")
    assert ("will count too few" in caplog.text) == warned
    caplog.clear()
    settings |= {"training.operating_point": "generic", "training.start_from": tmp_path / "first"}
    coughnet.train(cohort, epochs=1, settings=settings, out=tmp_path / "inherited")
    assert ("will count too few" in caplog.text) == warned


def test_a_calibrated_models_threshold_is_on_the_scale_of_its_scores(cohort):
    settings = {"training.calibrate": True, "protocol.validation_fraction": 0.4}
    model = coughnet.new_model("cnn", settings=settings)
    data = coughnet.CoughDataModule(cohort, model=model)
    pl.Trainer(max_epochs=6, logger=False, enable_checkpointing=False).fit(model, data)
    validation = data.val_dataloader().examples
    expected = youden_threshold(validation.labels, model.probabilities(validation.chunks()))
    assert model.calibration[0] != 1
    assert model.card.operating_points["youden"] == pytest.approx(expected, abs=1e-6)


def test_a_task_of_srun_other_than_the_first_writes_its_log(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(pl.utilities.rank_zero_only, "rank", 3)  # As SLURM_PROCID=3 at import.
    assert len(logged(coughnet.train(cohort, out=tmp_path, epochs=2), "train/loss")) == 2
    assert pl.utilities.rank_zero_only.rank == 3
