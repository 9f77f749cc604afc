"""Frame detectors on pretrained speech encoders, which `transformers` provides."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, ClassVar

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import parametrize

from coughnet.common.errors import InputError, first_line, import_extra
from coughnet.common.hashing import jsonable
from coughnet.features.base import FrontEnd
from coughnet.features.speech import SPEECH_RATE, Waveform, WhisperMel
from coughnet.models.frames import FrameDetector


class _Encoder(FrameDetector):
    """An encoder's first layers, with one linear layer on each of its 20 ms steps.

    Args:
        encoder: A model's name on the Hugging Face hub, or its folder.
        layers: How many transformer layers to keep; by default all.
        frozen: How many of them not to train. From 1 on, that includes the convolutions before.
        architecture: Leave this to checkpoints, which store it in place of the encoder's files.
            With it nothing is fetched, and the weights are random until theirs are loaded.
    """

    _depth_key: ClassVar[str]
    _changes: ClassVar[dict[str, Any]]

    def __init__(
        self, frontend: FrontEnd, network: Any, blocks: nn.ModuleList, frozen: int
    ) -> None:
        super().__init__(frontend)
        if frozen > len(blocks):
            raise InputError(
                f"model.frozen is {frozen}, but the encoder keeps {len(blocks)} layer(s). Lower "
                "it, or raise model.layers."
            )
        self.encoder = network.train()
        if frozen:
            network.requires_grad_(False)
            blocks[frozen:].requires_grad_(True)
        self.output = nn.Linear(network.config.hidden_size, 2)
        nn.init.zeros_(self.output.weight)  # So that the first steps do not upset the encoder.
        nn.init.constant_(self.output.bias, -2.0)

    @classmethod
    def _network(
        cls, kind: Any, source: str, layers: int | None, architecture: Any, **options: Any
    ) -> Any:
        with _fetching(source):
            values = architecture or kind.config_class.get_config_dict(source)[0]
            if (found := values.get("model_type")) != cls.name:
                raise ValueError(f"it holds {f'a {found} model' if found else 'no config.json'}")
            config = kind.config_class.from_dict({**values, **cls._changes})
        if layers and layers > (depth := getattr(config, cls._depth_key)):
            raise InputError(f"model.layers is {layers}, but {source} has {depth}. Lower it.")
        config.update({cls._depth_key: layers} if layers else {})
        if architecture:
            return kind(config)
        with _fetching(source):
            network, loaded = kind.from_pretrained(
                source, config=config, dtype=torch.float32, output_loading_info=True, **options
            )
            if missing := sorted(loaded["missing_keys"]):
                raise ValueError(f"it lacks weights such as {missing[0]}")
        return network

    def _stored_arguments(self) -> dict[str, Any]:
        values = self.encoder.config.to_dict()
        return {
            "architecture": jsonable({k: v for k, v in values.items() if not k.startswith("_")})
        }

    def last_layer(self) -> nn.Module:
        return self.output


class Whisper(_Encoder):
    """The encoder of Whisper (Radford et al. 2023), on as much audio as it is given."""

    name = "whisper"
    _depth_key = "encoder_layers"
    _changes: ClassVar = {}

    def __init__(
        self,
        encoder: str = "openai/whisper-tiny",
        layers: PositiveInt | None = None,
        frozen: NonNegativeInt = 0,
        architecture: dict[str, Any] | None = None,
    ) -> None:
        kind = _transformers("models.whisper.modeling_whisper").WhisperEncoder
        names = {r"^(model\.)?encoder\.": ""}
        network = self._network(kind, encoder, layers, architecture, key_mapping=names)
        network.embed_positions.requires_grad_(False)
        super().__init__(WhisperMel(network.config.num_mel_bins), network, network.layers, frozen)
        self.save_hyperparameters(ignore="architecture")

    def frame_logits(self, mels: Tensor) -> Tensor:
        # The encoder's own `forward` takes 30 s and no less, which would be mostly padding.
        network = self.encoder
        steps = F.gelu(network.conv2(F.gelu(network.conv1(mels.transpose(1, 2))))).transpose(1, 2)
        steps = steps + network.embed_positions.weight[: steps.shape[1]]
        for layer in network.layers:
            steps = layer(steps, None)
        return self.output(network.layer_norm(steps))


class Wav2Vec2(_Encoder):
    """wav2vec 2.0 (Baevski et al. 2020), which takes the waveform itself."""

    name = "wav2vec2"
    _depth_key = "num_hidden_layers"
    # Its own masking and dropped layers follow no seed, and the augmenter masks already.
    _changes: ClassVar = {"mask_time_prob": 0.0, "mask_feature_prob": 0.0, "layerdrop": 0.0}

    def __init__(
        self,
        encoder: str = "facebook/wav2vec2-base-960h",
        layers: PositiveInt | None = None,
        frozen: NonNegativeInt = 0,
        architecture: dict[str, Any] | None = None,
    ) -> None:
        kind = _transformers("models.wav2vec2.modeling_wav2vec2").Wav2Vec2Model
        network = self._network(kind, encoder, layers, architecture)
        # A parametrised layer cannot be sent to another process.
        positions = network.encoder.pos_conv_embed.conv
        parametrize.remove_parametrizations(positions, "weight")._load_state_dict_pre_hooks.clear()
        if frozen:
            network.freeze_feature_encoder()
        super().__init__(Waveform(SPEECH_RATE, 1.0), network, network.encoder.layers, frozen)
        self.save_hyperparameters(ignore="architecture")

    def frame_logits(self, waveforms: Tensor) -> Tensor:
        centred = waveforms - waveforms.mean(1, keepdim=True)
        scaled = centred / (centred.square().mean(1, keepdim=True) + 1e-7).sqrt()
        return self.output(self.encoder(scaled).last_hidden_state)


def _transformers(module: str) -> ModuleType:
    return import_extra(f"transformers.{module}", "transformers")


@contextmanager
def _fetching(source: str) -> Iterator[None]:
    """With no progress bar, no list of the weights that are left out, and one plain message."""
    log = _transformers("utils.logging")
    level, bars = log.get_verbosity(), log.is_progress_bar_enabled()
    log.set_verbosity_error()
    log.disable_progress_bar()
    try:
        yield
    except Exception as error:  # The hub's client and the readers of weights raise many kinds.
        reason = first_line(error)
        raise InputError(
            f"The encoder {source} cannot be used: {reason}. Give model.encoder the name of such a "
            "model on the Hugging Face hub or, with no network, a folder that holds it."
        ) from error
    finally:
        log.set_verbosity(level)
        if bars:
            log.enable_progress_bar()
