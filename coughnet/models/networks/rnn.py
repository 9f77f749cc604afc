"""The recurrent encoder-decoder of Amoh and Odame (2016), adapted to log-mel input."""

from contextlib import nullcontext

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from coughnet.common.config import Fraction, Positive, SampleRate
from coughnet.features.logmel import LogMel
from coughnet.models.mel import MelNetwork


class AttentionRNN(MelNetwork):
    """Bidirectional GRUs of 128 and 64, a GRU of 32, an attending LSTM of 64, a dense layer of 256.

    Args:
        frames_per_step: How many frames one recurrent step takes in.
        glimpses: How often the decoder attends to the encoded snippet.
    """

    name = "rnn"

    def __init__(
        self,
        frames_per_step: PositiveInt = 7,
        glimpses: PositiveInt = 2,
        dropout: Fraction = 0.3,
        sample_rate: SampleRate = 8000,
        bands: PositiveInt = 20,
        window_s: Positive = 0.02,
        hop_s: Positive = 0.01,
    ) -> None:
        mel = LogMel(sample_rate=sample_rate, bands=bands, window_s=window_s, hop_s=hop_s)
        super().__init__(mel)
        self.save_hyperparameters()
        self.frames_per_step, self.glimpses = frames_per_step, glimpses
        self.encoder = nn.ModuleList(
            [
                nn.GRU(bands * frames_per_step, 128, batch_first=True, bidirectional=True),
                nn.GRU(256, 64, batch_first=True, bidirectional=True),
                nn.GRU(128, 32, batch_first=True),
            ]
        )
        self.keys = nn.Linear(32, 64)
        self.query = nn.Linear(64, 64, bias=False)
        self.energy = nn.Linear(64, 1, bias=False)
        self.decoder = nn.LSTMCell(32, 64)
        self.dense = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Dropout(dropout))
        self.output = nn.Linear(256, 1)

    def logits(self, mels: Tensor) -> Tensor:
        steps = F.pad(mels, (0, 0, 0, -mels.shape[1] % self.frames_per_step))
        steps = steps.unflatten(1, (-1, self.frames_per_step)).flatten(2)
        # Under autocast, cuDNN runs these in fp16 even for bf16, which comes with no loss scaler.
        unscaled = steps.is_cuda and torch.get_autocast_dtype("cuda") == torch.bfloat16
        with torch.autocast("cuda", enabled=False) if unscaled else nullcontext():
            for layer in self.encoder:
                steps, _ = layer(steps)
        keys = self.keys(steps)
        hidden = cell = torch.zeros_like(keys[:, 0])
        for _ in range(self.glimpses):
            attention = self.energy(torch.tanh(keys + self.query(hidden).unsqueeze(1))).softmax(1)
            hidden, cell = self.decoder((attention * steps).sum(1), (hidden, cell))
        return self.output(self.dense(hidden)).squeeze(1)

    def last_layer(self) -> nn.Module:
        return self.output
