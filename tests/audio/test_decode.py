import struct

import av
import numpy as np
import pandas as pd
import pytest
import soundfile

from coughnet.audio import decode
from coughnet.audio.decode import AudioError, open_audio
from coughnet.audio.stream import read

SOUND = np.random.default_rng(0).integers(-8000, 8000, 16000).astype(np.int16)


def decoded(path):
    with open_audio(path) as decoder:
        return np.concatenate(list(decoder.blocks())), decoder


def test_every_public_format_decodes_quietly(shared, capfd):
    for row in pd.read_csv(shared("formats/expected.csv")).itertuples():
        if "empty" in row.path:
            with pytest.raises(AudioError, match="is empty"):
                decoded(shared("formats") / row.path)
            continue
        samples, decoder = decoded(shared("formats") / row.path)
        assert (decoder.sample_rate, decoder.channels) == (row.sample_rate, row.channels), row.path
        assert len(samples) / row.sample_rate == pytest.approx(row.seconds, abs=0.06), row.path
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "form", "subtype", "channels"),
    [
        ("a.WAV", "WAV", "PCM_24", 1),
        ("a.mp3", "FLAC", "PCM_16", 1),
        ("a.wav", "RF64", "PCM_32", 2),
        ("a", "AIFF", "PCM_16", 2),
        ("a.raw", "WAV", "FLOAT", 1),
        ("a.caf", "CAF", "PCM_16", 1),
    ],
)
def test_lossless_forms_are_the_same_sound(tmp_path, name, form, subtype, channels):
    soundfile.write(tmp_path / "plain.wav", SOUND, 16000)
    data = np.tile(SOUND[:, None] / 32768, channels)
    soundfile.write(tmp_path / name, data, 16000, subtype, format=form)
    assert np.allclose(read(tmp_path / name, 8000), read(tmp_path / "plain.wav", 8000), atol=1e-6)


@pytest.mark.parametrize("claimed", [0, 0xFFFFFFFF, 10**6])
def test_a_wav_with_a_wrong_length_is_read_for_what_it_has(tmp_path, claimed):
    path = tmp_path / "a.wav"
    soundfile.write(path, SOUND, 16000)
    data = bytearray(path.read_bytes())
    data[4:8] = data[40:44] = struct.pack("<I", claimed)
    path.write_bytes(data)
    samples, decoder = decoded(path)
    assert np.array_equal(samples * 32768, SOUND)
    assert "header" in decoder.notes[0]


def test_unusable_files_are_named_with_their_fault(tmp_path):
    soundfile.write(tmp_path / "nan.wav", np.array([0, np.nan]), 8000, "FLOAT")
    soundfile.write(tmp_path / "wide.wav", np.zeros((9, 65)), 8000)
    soundfile.write(tmp_path / "slow.wav", np.zeros(9), 10)
    (tmp_path / "zero.wav").touch()
    (tmp_path / "text.mp3").write_text("not audio")
    faults = {"nan.wav": "NaN", "wide.wav": "65 channels", "slow.wav": "10 Hz"}
    faults |= {"zero.wav": "empty", "text.mp3": "not audio", "absent.wav": "does not exist"}
    for name, fault in faults.items():
        with pytest.raises(AudioError, match=f"{name}.*{fault}"):
            decoded(tmp_path / name)


def test_an_overlong_recording_is_refused_from_its_header(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.wav", SOUND, 8000)
    monkeypatch.setattr(decode, "MOST_HOURS", 1 / 3600)
    with pytest.raises(AudioError, match="must be split"), open_audio(tmp_path / "a.wav"):
        pass


@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile real.wav\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nreal.wav\n#EXT-X-ENDLIST\n",
    ],
)
def test_playlists_are_not_followed(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    soundfile.write("real.wav", SOUND, 8000)
    (tmp_path / "list.m3u8").write_text(text)
    with pytest.raises(AudioError, match="not audio"):
        decoded(tmp_path / "list.m3u8")


@pytest.mark.parametrize(("name", "codec"), [("phone.m4a", "aac"), ("voice.mka", "flac")])
def test_tags_that_are_not_utf_8_do_not_keep_a_file_shut(tmp_path, name, codec):
    path = tmp_path / name
    with av.open(str(path), "w") as container:
        container.metadata["title"] = "Mxller"
        stream = container.add_stream(codec, 16000, layout="mono")
        frame = av.AudioFrame.from_ndarray(SOUND[None], "s16", "mono")
        frame.sample_rate, frame.pts = 16000, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    assert b"Mxller" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"Mxller", "Müller".encode("cp1252")))
    assert len(decoded(path)[0]) == pytest.approx(len(SOUND), abs=2048)
