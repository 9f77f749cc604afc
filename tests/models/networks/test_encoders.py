"""Pretrained encoders, as tiny random ones in a folder."""

import pickle
import shutil

import numpy as np
import onnxruntime
import pytest
import torch
import transformers

import coughnet

QUICK = {"crops.per_epoch": 8, "training.batch_size": 4, "model.layers": 2, "model.frozen": 1}


def tiny(name):
    torch.manual_seed(0)
    if name == "whisper":
        sizes = {"d_model": 16, "encoder_layers": 3, "decoder_layers": 1, "vocab_size": 60000}
        sizes |= {f"{part}_attention_heads": 2 for part in ("encoder", "decoder")}
        sizes |= {"encoder_ffn_dim": 32, "decoder_ffn_dim": 32}
        return transformers.WhisperForConditionalGeneration(transformers.WhisperConfig(**sizes))
    sizes = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}
    sizes |= {"intermediate_size": 32, "conv_dim": [8] * 7, "num_conv_pos_embeddings": 16}
    return transformers.Wav2Vec2ForCTC(transformers.Wav2Vec2Config(**sizes))


def published_encoder(name):
    return (tiny(name).model.encoder if name == "whisper" else tiny(name).wav2vec2).eval()


@pytest.fixture(params=["whisper", "wav2vec2"])
def folder(request, tmp_path):
    tiny(request.param).save_pretrained(tmp_path / request.param)
    return tmp_path / request.param


def new(folder, **keys):
    settings = {f"model.{key}": value for key, value in ({"encoder": folder} | keys).items()}
    return coughnet.new_model(folder.name, settings=settings)


def test_it_hears_what_the_published_encoder_hears(folder):
    model, heard = new(folder, layers=None).eval(), []
    model.output.register_forward_pre_hook(lambda _, inputs: heard.append(inputs[0]))
    sound = np.random.default_rng(0).normal(0, 0.1, 16000 * (30 if folder.name == "whisper" else 2))
    kind = "WhisperFeatureExtractor" if folder.name == "whisper" else "Wav2Vec2FeatureExtractor"
    inputs = getattr(transformers, kind)()(sound, sampling_rate=16000, return_tensors="pt")
    features = model.frontend(torch.tensor(sound[None]).float())
    if folder.name == "whisper":
        assert torch.allclose(features.transpose(1, 2), inputs["input_features"], atol=1e-4)
    model.frame_logits(features)
    expected = published_encoder(folder.name)(**inputs).last_hidden_state
    assert torch.allclose(heard[0], expected, atol=1e-3) and model.step_grid.step_s == 0.02


def test_it_trains_its_later_layers_and_then_needs_no_other_file(folder, edited, tmp_path):
    manifest, before = edited(lambda table: table[:64]), new(folder, layers=2).state_dict()
    settings = QUICK | {"model.encoder": folder}
    options = {"patients": ["007"], "epochs": 2, "workers": 1, "settings": settings}
    run = coughnet.lopo(manifest, model=folder.name, out=tmp_path / "run", **options)
    assert "architecture" not in (run.out / "config.yaml").read_text()
    shutil.rmtree(folder)
    path = run.out / "folds" / "007" / "model.ckpt"
    tuning = {"finetune.steps": 2, "finetune.batch_size": 4, "finetune.guard": False}
    tuning |= {"finetune.augment.copies": 1}
    coughnet.finetune(
        manifest, patient="007", checkpoint=path, out=tmp_path / "own", settings=tuning
    )
    model, waveforms = coughnet.load_model(tmp_path / "own"), torch.randn(2, 16000) / 10
    changed = [name for name, x in model.state_dict().items() if not torch.equal(x, before[name])]
    assert {name.partition("layers.")[2][:1] for name in changed if "encoder" in name} == {"1"}
    assert model.embed(waveforms).shape == (2, 16)
    assert np.array_equal(
        pickle.loads(pickle.dumps(model)).score(waveforms), model.score(waveforms)
    )
    assert type(model).load_from_checkpoint(path).hparams == model.hparams
    session = onnxruntime.InferenceSession(coughnet.export(path, out=tmp_path / "m.onnx").out)
    (scores,) = session.run(["probability"], {"waveform": waveforms.numpy()})
    assert np.allclose(scores, coughnet.load_model(path).score(waveforms), atol=1e-4)


def test_mistakes_are_named(folder, tmp_path):
    other = "wav2vec2" if folder.name == "whisper" else "whisper"
    tiny(other).save_pretrained(tmp_path / other)
    (tmp_path / "empty").mkdir()
    for keys, message in (
        ({"layers": 4}, "has 3"),
        ({"layers": 2, "frozen": 3}, "keeps 2"),
        ({"encoder": tmp_path / other}, f"it holds a {other} model"),
        ({"encoder": tmp_path / "empty"}, "cannot be used"),
    ):
        with pytest.raises(coughnet.InputError, match=message):
            new(folder, **keys)
    shutil.copy(tmp_path / other / "model.safetensors", folder)
    with pytest.raises(coughnet.InputError, match="lacks weights"):
        new(folder, layers=2)
