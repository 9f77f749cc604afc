"""A researcher's own frame detector, through public names alone."""

import sys

import cloudpickle
import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

import coughnet
from coughnet.data.extraction import warn_of_frontend
from coughnet.detection.scan import Scanner
from coughnet.detection.steps import find_peaks
from coughnet.models.export import export_onnx
from coughnet.models.exported import ExportedModel
from coughnet.models.frames import cough_logits


class Mine(coughnet.FrameDetector):
    name = "mine"

    def __init__(self, width: int = 24, padding: int = 2, stride: int = 2) -> None:
        super().__init__(coughnet.LogMel(sample_rate=16000, bands=64))
        self.save_hyperparameters()
        self.layers = nn.Sequential(
            nn.BatchNorm1d(64),
            nn.Conv1d(64, width, 5, stride, padding),
            nn.ReLU(),
            nn.Conv1d(width, width, 5, padding=2 * padding, dilation=2),
            nn.ReLU(),
            nn.Conv1d(width, 2, 1),
        )

    def frame_logits(self, features):
        return self.layers(features.transpose(1, 2)).transpose(1, 2)


def built(logits, frontend=None, reach_s=None):
    kind = type("Built", (coughnet.FrameDetector,), {"frame_logits": staticmethod(logits)})
    kind.name, kind.reach_s = "built", reach_s
    return kind(frontend)


SETTINGS = {"crops.per_epoch": 160, "training.batch_size": 8, "training.learning_rate": 0.01}
TUNING = {"finetune.steps": 4, "finetune.batch_size": 8, "finetune.augment.copies": 1}


@pytest.fixture(scope="module")
def run(scenes, tmp_path_factory):
    options = {"patients": ["sim01", "sim02"], "epochs": 5, "workers": 1, "settings": SETTINGS}
    return coughnet.lopo(scenes, model="mine", out=tmp_path_factory.mktemp("mine"), **options)


def test_it_learns_to_count_from_its_own_front_end(run, scenes):
    assert run.table["event_f1"].mean() > 0.6 and run.summary["mean_auc"] > 0.9
    data = coughnet.CoughDataModule(scenes, batch_size=4, model=Mine())
    batch = next(iter(data.train_dataloader()))
    assert batch.features.shape == (4, 256, 64) and batch.labels.shape == (4, 128, 2)


def test_every_command_takes_it(run, scenes, scene_snippets, tmp_path):
    fold = run.out / "folds" / "sim01"
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # As a script's classes travel.
    counted = coughnet.count(scenes, checkpoint=fold, workers=2, out=tmp_path / "count")
    assert coughnet.score(counted.out, scenes, out=tmp_path / "score").summary["f1"] > 0.6
    assert list(coughnet.review(counted.out, out=tmp_path / "review").out.glob("*.html"))
    options = {
        "patient": "sim01",
        "checkpoint": fold,
        "settings": TUNING | {"finetune.guard": False},
    }
    for manifest in (scenes, scene_snippets):
        tuned = coughnet.finetune(manifest, out=tmp_path / manifest.stem, **options).summary
        assert tuned["outcome"] == "adapted" and tuned["auc_after"] > 0.8
    options = {"rounds": 1, "curve": [0], "workers": 1, "settings": TUNING}
    personal = coughnet.personalize(run.out, out=tmp_path / "personal", **options)
    assert personal.table["auc_last_layer"].min() > 0.8
    session = onnxruntime.InferenceSession(coughnet.export(fold, out=tmp_path / "m.onnx").out)
    waveforms = torch.randn(3, 16000) * torch.rand(3, 16000) ** 8
    scores, _ = session.run(None, {"waveform": waveforms.numpy()})
    assert np.allclose(scores, coughnet.load_model(fold).score(waveforms), atol=1e-4)
    night = scenes.parent / "audio" / "sim01-night1.flac"
    own, exported = (coughnet.detect(night, checkpoint=x) for x in (fold, tmp_path / "m.onnx"))
    assert len(own) > 3 and np.allclose(own, exported, atol=1e-4)


@pytest.mark.parametrize(
    ("sizes", "step_s", "first_s"),
    [({}, 0.02, 0.01), ({"stride": 3}, 0.03, 0.015), ({"padding": 0}, 0.02, 0.11)],
)
def test_the_steps_are_worked_out_from_the_shapes(sizes, step_s, first_s):
    model = Mine(**sizes)
    for samples in (16000, 23457, 41280):
        times = model.step_grid.times_s(samples)
        assert len(times) == model.frame_logits(model.frontend(torch.zeros(2, samples))).shape[1]
        assert times[0] == pytest.approx(first_s) and np.allclose(np.diff(times), step_s)


@pytest.mark.parametrize(
    ("logits", "message"),
    [
        (lambda x: x[..., :2].transpose(1, 2), r"gave \(1, 2, 98\).*Expected \(batch, steps, 2\)"),
        (lambda x: x[..., 0], r"Expected \(batch, steps, 2\)"),
        (lambda x: x[..., :2].mean(1, keepdim=True), "a step about every 20 ms"),
        (lambda x: x.view(-1, 98, 20)[..., :2], r"any length.*\(1, 98, 20\)"),
    ],
)
def test_a_wrong_shape_is_named(logits, message):
    with pytest.raises(coughnet.InputError, match=message):
        built(logits).score(torch.zeros(1, 8000))


def rises(mels):
    level = mels.logsumexp(2)
    return torch.stack([(level[:, 6:] - level[:, :-6]) - 4, level[:, 3:-3]], 2)[:, ::3]


def rises_over_all(mels):
    """Every step depends on all the audio that the network is given."""
    return rises(mels) + 0.2 * mels.mean((1, 2), keepdim=True).sin()


@pytest.mark.parametrize(("logits", "reach_s"), [(rises, 0.1), (rises_over_all, None)])
def test_no_count_depends_on_where_the_audio_is_cut(logits, reach_s):
    rng, onsets = np.random.default_rng(0), [0.5, 7.97, 16.02, 19.0, 23.99, 29.6]
    sound = rng.normal(0, 1e-3, 30 * 22050).astype(np.float32)
    for onset in onsets:
        sound[round(onset * 22050) :][:6000] *= 200
    frontend = coughnet.LogMel(sample_rate=22050, hop_s=256 / 22050)
    scanner = Scanner(built(logits, frontend, reach_s).finder(), 0.5)
    whole, cut = (scanner.scan([sound], seconds).coughs for seconds in (60, 4))
    assert [cough.start for cough in whole] == pytest.approx(onsets, abs=0.06)
    assert [(c.start, c.end, c.score) for c in cut] == [(c.start, c.end, c.score) for c in whole]


def test_too_little_bandwidth_is_named(run, cohort, tmp_path, caplog):
    coughnet.evaluate(cohort, checkpoint=run.out / "folds" / "sim01", out=tmp_path / "a")
    assert "hears up to 8000 Hz" in caplog.text and "down to 4000 Hz" in caplog.text
    options = {"checkpoint": run.out / "folds" / "sim01", "workers": 1, "out": tmp_path / "b"}
    coughnet.count(cohort.parent / "007-night1.wav", **options)
    assert "007-night1.wav has less bandwidth than the model" in caplog.text


@pytest.mark.parametrize("name", ["cnn", "rnn", "generic-solo", "detector"])
def test_every_network_takes_other_sizes_and_gives_embeddings(name, tmp_path):
    sizes = {"model.sample_rate": 16000, "model.bands": 42, "model.hop_s": 0.0125}
    coughnet.save_model(coughnet.new_model(name, settings=sizes), tmp_path / "a.ckpt")
    model, waveforms = coughnet.load_model(tmp_path / "a.ckpt"), torch.randn(3, 16000)
    assert model.frontend(waveforms).shape == (3, 79, 42)
    vectors, last = model.embed(waveforms), model.last_layer()
    assert vectors.shape == (3, last.in_features)
    assert np.allclose(model.embed(waveforms[1:2])[0], vectors[1], atol=1e-4)
    if name != "detector":
        scores = last(torch.from_numpy(vectors)).sigmoid().detach()[:, 0]
        assert np.allclose(scores, model.score(waveforms), atol=1e-5)


def test_embeddings_need_no_word_on_the_last_layer():
    model = Mine()
    assert model.embed(np.zeros((2, 16000))).shape == (2, 24) and model.training
    assert model.last_layer() is model.layers[-1]
    with pytest.raises(coughnet.InputError, match="no embedding"):
        built(rises).embed(torch.zeros(1, 8000))


class Plain(coughnet.FrameDetector):
    """With two heads and a loss of its own."""

    name = "plain"

    def __init__(self, dilation: int = 1) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.lr = 0.1
        convolution = nn.Conv1d(20, 4, 3, padding="same", dilation=dilation)
        self.body = nn.utils.parametrizations.weight_norm(convolution)
        self.onset, self.inside = nn.Linear(4, 1), nn.Linear(4, 1)

    def frame_logits(self, features):
        steps = self.body(features.mT).mT
        return torch.cat([self.onset(steps), self.inside(steps)], 2)

    def training_step(self, batch, _):
        return (self.frame_logits(batch.features).sigmoid() - batch.labels).square().mean()


def test_one_with_two_heads_and_its_own_loss_is_tuned_on_snippets(cohort, tmp_path):
    coughnet.save_model(model := Plain(), tmp_path / "a.ckpt")
    settings = TUNING | {"finetune.guard": False, "finetune.layers": "last"}
    options = {"patient": "007", "checkpoint": tmp_path / "a.ckpt", "settings": settings}
    tuned = coughnet.load_model(coughnet.finetune(cohort, out=tmp_path / "b", **options).out)
    before, after = model.state_dict(), tuned.state_dict()
    changed = {
        name.split(".")[0] for name in before if not torch.equal(before[name], after[name])
    } - {"card"}
    assert changed == {"onset", "inside"} and tuned.embed(torch.zeros(8000)).shape == (1, 4)


def test_a_rate_that_is_asked_for_goes_before_the_constructors():
    assert coughnet.new_model("plain").lr == 0.1
    assert coughnet.new_model("plain", settings={"training.learning_rate": 0.005}).lr == 0.005


def test_a_checkpoint_opens_as_the_same_model_or_not_at_all(tmp_path):
    class Wide(Mine):
        name = "wide"

        def __init__(self) -> None:
            super().__init__(width=30)

    class Unnamed(Mine):
        def frame_logits(self, features):
            return -super().frame_logits(features)

    path = tmp_path / "a.ckpt"
    for model in (Plain(4), Wide()):
        waveforms = torch.randn(2, model.frontend.samples)
        coughnet.save_model(model, path)
        assert np.array_equal(coughnet.load_model(path).score(waveforms), model.score(waveforms))
    with pytest.raises(coughnet.InputError, match="Add name"):
        coughnet.save_model(coughnet.FrameDetector(), path)
    coughnet.save_model(model := Unnamed(), path)
    with pytest.raises(coughnet.InputError, match="a name of its own"):
        coughnet.load_model(path)
    assert np.array_equal(
        Unnamed.load_from_checkpoint(path).score(waveforms), model.score(waveforms)
    )


def test_candidates_change_nothing_in_training_mode():
    model = Mine()
    model.candidates(np.random.default_rng(0).normal(size=32000).astype(np.float32))
    assert model.training and not model.layers[0].running_mean.any()


def test_steps_that_would_drift_are_refused():
    def resampled(mels):
        return mels[:, : int(mels.shape[1] / 2.2), :2]

    assert built(resampled).step_grid.step_s < 0.031
    with pytest.raises(coughnet.InputError, match="would drift"):
        built(resampled, reach_s=0.1).score(torch.zeros(1, 8000))


def test_a_recurrent_detector_exports_for_any_length(tmp_path):
    class Recurrent(coughnet.FrameDetector):
        name = "recurrent"

        def __init__(self):
            super().__init__(coughnet.LogMel(range_db=60))
            self.gru = nn.GRU(20, 4, 2, batch_first=True, bidirectional=True)
            self.output = nn.Linear(8, 2)

        def frame_logits(self, features):
            return self.output(self.gru(features)[0])

    export_onnx(model := Recurrent(), tmp_path / "a.onnx")
    sound = np.random.default_rng(0).normal(0, 0.1, 50_001).astype(np.float32)
    found = ExportedModel(tmp_path / "a.onnx").finder().candidates(sound)
    assert len(found) > 5 and np.allclose(found, model.candidates(sound), atol=1e-4)


def test_a_model_that_torch_cannot_export_is_named(tmp_path):
    model = built(lambda mels: mels[..., :2] * (1 if mels.std() > 0 else 2))
    with pytest.raises(coughnet.InputError, match="no ONNX form"):
        export_onnx(model, tmp_path / "a.onnx")


@pytest.mark.parametrize(
    ("layer", "message"), [(nn.Dropout(), "is random"), (nn.PReLU(), "never trained")]
)
def test_a_front_end_that_is_random_or_has_weights_is_named(layer, message, caplog):
    frontend = coughnet.TorchaudioFrontEnd(layer, nn.Unflatten(2, (80, 100)), sample_rate=8000)
    warn_of_frontend(frontend)
    assert message in caplog.text


def test_a_model_that_does_not_keep_its_arguments_is_told_how(tmp_path):
    class Forgetful(coughnet.FrameDetector):
        name = "forgetful"

        def __init__(self, width: int = 4) -> None:
            super().__init__()

    with pytest.raises(coughnet.InputError, match="save_hyperparameters"):
        coughnet.save_model(Forgetful(8), tmp_path / "a.ckpt")


def test_counting_and_training_give_a_peak_the_same_score():
    logits, grid = 3 * torch.randn(1, 500, 2), Mine().step_grid
    peaks = find_peaks(logits[0].numpy(), grid)
    steps = (peaks[:, 0] / grid.step_s).astype(int)
    assert len(peaks) > 10
    assert peaks[:, 2] == pytest.approx(cough_logits(logits, grid)[0, steps].numpy(), abs=1e-3)


@pytest.mark.parametrize("name", ["cnn", "detector", "svm"])
def test_snippets_of_another_length_are_refused(name):
    with pytest.raises(coughnet.InputError, match=r"8000 samples at 8000 Hz.*\(2, 16000\)"):
        coughnet.new_model(name).score(torch.zeros(2, 16000))
