import numpy as np
import pytest
import torch
from torch import nn

import coughnet

try:
    from torchaudio import transforms
except (ImportError, OSError):
    pytest.skip("torchaudio is absent, or does not fit this torch", allow_module_level=True)


@pytest.mark.parametrize(("rate", "bands", "size"), [(8000, 20, 256), (16000, 64, 512)])
def test_the_mel_is_torchaudios(rate, bands, size):
    window, waveforms = rate // 50, torch.randn(2, rate, generator=torch.manual_seed(0))
    theirs = transforms.MelSpectrogram(rate, size, window, window // 2, n_mels=bands, center=False)
    # torchaudio puts the window into the middle of the padded frame.
    expected = theirs(nn.functional.pad(waveforms, [(size - window) // 2] * 2)).log()[..., :98]
    found = coughnet.LogMel(sample_rate=rate, bands=bands)(waveforms)
    assert torch.allclose(found, expected.transpose(1, 2), atol=1e-3)


@pytest.mark.parametrize(
    ("chain", "shape"),
    [
        ([transforms.MFCC(8000, 13, melkwargs={"n_mels": 30})], (41, 13)),
        ([transforms.Spectrogram(), transforms.AmplitudeToDB(top_db=40)], (41, 201)),
        ([transforms.Spectrogram(power=None)], (41, 201)),
        ([transforms.Resample(8000, 4000), transforms.SpectralCentroid(4000)], (21, 1)),
    ],
)
def test_any_transform_is_a_front_end_that_treats_each_snippet_alone(chain, shape):
    frontend = coughnet.TorchaudioFrontEnd(*chain, sample_rate=8000)
    batch = torch.randn(2, 8000) * torch.tensor([[1e-5], [1.0]])
    assert frontend(batch).shape == (2, *shape) and not frontend.state_dict()
    assert torch.allclose(frontend(batch)[0], frontend(batch[:1])[0], atol=1e-3, rtol=1e-3)


def test_its_rate_and_settings_are_the_transforms():
    few, more = (
        coughnet.TorchaudioFrontEnd(transforms.MelSpectrogram(16000, n_mels=n)) for n in (20, 30)
    )
    assert few.sample_rate == 16000 and few.identity != more.identity
    with pytest.raises(coughnet.InputError, match="16000, and sample_rate is 8000"):
        coughnet.TorchaudioFrontEnd(transforms.MelSpectrogram(16000, n_mels=20), sample_rate=8000)


class OnTorchaudio(coughnet.MelNetwork):
    name = "on-torchaudio"

    def __init__(self) -> None:
        mel = transforms.MelSpectrogram(8000, n_mels=24)
        super().__init__(coughnet.TorchaudioFrontEnd(mel, transforms.AmplitudeToDB()))
        self.output = nn.Linear(24, 1)

    def logits(self, mels):
        return self.output(mels.amax(1)).squeeze(1)


def test_a_model_trains_on_one_and_opens_again(cohort, tmp_path):
    settings = {"training.learning_rate": 0.1, "augment.copies": 1}
    run = coughnet.train(cohort, model="on-torchaudio", epochs=5, out=tmp_path, settings=settings)
    assert run.summary["validation_auc"] > 0.9
    assert np.isfinite(coughnet.load_model(tmp_path).score(torch.zeros(1, 8000))).all()
