"""Files as recorders leave them give the same samples as clean ones, and say what was wrong."""

import io
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile

from coughnet.audio.decode import AudioError, open_audio

RATE = 8000
NOISE = np.random.default_rng(0).integers(-8000, 8000, 2 * RATE).astype(np.int16)
ID3 = b"ID3\x03\0\0\0\0\x01\x02" + b"TIT2".ljust(130, b"\0")
TRAILERS = [
    b"",
    b"LIST\x12\0\0\0INFOISFT\x06\0\0\0tool1\0",
    b"guan\x05\0\0\0GUANO" + b"odd!\x00\x04\0\0" + b"x" * 1024,
    b"AFAn\x01\x01\0\0" + b"\x07" * 258 + b"fact\x04\0\0\0abcd",
    ID3,
    b"TAG" + b"t" * 125,
]


def decoded(path):
    with open_audio(path) as decoder:
        return np.concatenate(list(decoder.blocks())), " ".join(decoder.notes)


def encoded(samples, form="WAV", subtype="PCM_16", **options):
    file = io.BytesIO()
    soundfile.write(file, samples, RATE, subtype, format=form, **options)
    return file.getvalue()


def claiming(data, size, word="<I"):
    at = data.index(b"data") + 4
    return data[:at] + struct.pack(word, size) + data[at + 4 :]


def bursts(onsets, seconds, rate=RATE):
    time = np.arange(seconds * rate) / rate
    shape = sum((time >= at) * np.exp(-np.abs(time - at) / 0.06) for at in onsets)
    noise = np.random.default_rng(1).normal(size=len(time))
    return (noise * (0.02 * shape + 2e-4)).astype(np.float32)


def first_loud(samples, after, rate=RATE):
    return after + np.argmax(np.abs(samples[round(after * rate) :]) > 0.01) / rate


@pytest.mark.parametrize("trailer", TRAILERS, ids=range(len(TRAILERS)))
@pytest.mark.parametrize("size", [0, 4000, 32000, 10**6, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wav_is_read_to_the_end_of_its_audio_and_no_further(tmp_path, size, trailer):
    (tmp_path / "a.wav").write_bytes(claiming(encoded(NOISE), size) + trailer)
    samples, notes = decoded(tmp_path / "a.wav")
    assert np.array_equal(samples * 32768, NOISE)
    assert ("header" in notes) == (size != 32000)


@pytest.mark.parametrize("tail", [b"\n", bytes(70_000), b"mine\0\x10\0\0" + b"z" * 4096], ids=len)
def test_padding_and_unknown_chunks_are_not_audio(tmp_path, tail):
    (tmp_path / "a.wav").write_bytes(encoded(NOISE) + tail)
    samples, notes = decoded(tmp_path / "a.wav")
    assert (len(samples), notes) == (len(NOISE), "")


@pytest.mark.parametrize(
    ("subtype", "endian"),
    [("PCM_24", "FILE"), ("FLOAT", "FILE"), ("IMA_ADPCM", "FILE"), ("PCM_16", "BIG")],
)
def test_a_stale_length_in_any_sample_format(tmp_path, subtype, endian):
    data = encoded(NOISE.reshape(-1, 2) / 32768, "WAV", subtype, endian=endian)
    (tmp_path / "clean.wav").write_bytes(data)
    (tmp_path / "a.wav").write_bytes(claiming(data, 3072, ">I" if endian == "BIG" else "<I"))
    assert np.array_equal(decoded(tmp_path / "a.wav")[0], decoded(tmp_path / "clean.wav")[0])


@pytest.mark.parametrize("size", [32000, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wav_over_4_gib_has_its_whole_length(tmp_path, size):
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(claiming(encoded(NOISE), size))
        file.seek(44 + 2**32)  # The file is sparse, and takes no room.
        file.write(NOISE.tobytes() + TRAILERS[1])
    with open_audio(tmp_path / "a.wav") as decoder:
        assert decoder.seconds == (2**31 + len(NOISE)) / RATE
        assert np.array_equal(next(decoder.blocks())[: len(NOISE)] * 32768, NOISE)
    (tmp_path / "a.wav").unlink()


@pytest.mark.parametrize("size", [8, 4000, 10**6])
@pytest.mark.parametrize(
    ("form", "mark", "after"), [("AIFF", b"SSND", 4), ("CAF", b"data", 8), ("AU", b".snd", 8)]
)
def test_a_wrong_length_in_other_headers(tmp_path, form, mark, after, size):
    data = encoded(NOISE, form)
    (tmp_path / "clean").write_bytes(data)
    at = data.index(mark) + after
    (tmp_path / "a").write_bytes(data[:at] + struct.pack(">I", size) + data[at + 4 :])
    samples, notes = decoded(tmp_path / "a")
    assert np.array_equal(samples * 32768, NOISE) and "header" in notes
    assert not decoded(tmp_path / "clean")[1]


def test_an_ogg_with_lost_pages_or_a_second_recording_keeps_its_times(tmp_path):
    sound = bursts([7], 10)
    data = encoded(sound, "OGG", "VORBIS")
    (tmp_path / "a.ogg").write_bytes(data[:9000] + bytes(5000) + data[14000:])
    samples, notes = decoded(tmp_path / "a.ogg")
    assert first_loud(samples, 0) == pytest.approx(7, abs=0.05) and "gap" in notes
    (tmp_path / "b.ogg").write_bytes(data + encoded(sound, "OGG", "VORBIS"))
    assert first_loud(decoded(tmp_path / "b.ogg")[0], 10) == pytest.approx(17, abs=0.1)


def test_joined_wavs_are_not_cut_in_silence(tmp_path):
    (tmp_path / "a.wav").write_bytes(2 * encoded(NOISE))
    assert "several WAV files" in decoded(tmp_path / "a.wav")[1]


@pytest.mark.parametrize(
    "data",
    [encoded(NOISE), claiming(encoded(NOISE), 4000), encoded(NOISE, "FLAC")],
    ids=["wav", "stale", "flac"],
)
def test_an_id3_tag_in_front_is_passed_over(tmp_path, data):
    (tmp_path / "a.wav").write_bytes(ID3 + data)
    assert np.array_equal(decoded(tmp_path / "a.wav")[0] * 32768, NOISE)


@pytest.mark.parametrize("lost", [1, 500, 60_000])
def test_a_flac_cut_short_is_read_to_its_last_whole_frame(tmp_path, lost):
    sound = np.tile(NOISE, 10)
    (tmp_path / "a.flac").write_bytes(encoded(sound, "FLAC")[:-lost])
    samples, notes = decoded(tmp_path / "a.flac")
    assert len(samples) > len(sound) - lost - 4096
    assert np.array_equal(samples * 32768, sound[: len(samples)])
    assert len(samples) == len(sound) or f"ends early, at {len(samples) / RATE:.2f} s" in notes


def stating(flac, samples):
    field = int.from_bytes(flac[21:26]) >> 36 << 36 | samples
    return flac[:21] + field.to_bytes(5) + flac[26:]


@pytest.mark.parametrize("trailer", [b"", ID3, TRAILERS[-1]], ids=["bare", "id3", "tag"])
@pytest.mark.parametrize("stated", [1, 4096, 600_000, 639_999, 640_000])
def test_a_flac_is_read_past_a_stale_length(tmp_path, stated, trailer):
    sound = np.tile(NOISE, 40)
    (tmp_path / "a.flac").write_bytes(stating(encoded(sound, "FLAC"), stated) + trailer)
    samples, notes = decoded(tmp_path / "a.flac")
    assert np.array_equal(samples * 32768, sound)
    assert ("too short a length" in notes) == bool(notes) == (stated < len(sound))


def test_a_flac_with_a_stale_length_may_be_cut_short_as_well(tmp_path):
    sound = np.tile(NOISE, 10)
    (tmp_path / "a.flac").write_bytes(stating(encoded(sound, "FLAC"), RATE)[:-3000])
    samples, notes = decoded(tmp_path / "a.flac")
    assert len(samples) > len(sound) - 8192 and "too short a length" in notes
    assert np.array_equal(samples * 32768, sound[: len(samples)])


@pytest.mark.parametrize("between", [b"", ID3], ids=["bare", "id3"])
@pytest.mark.parametrize("lengths", [(160_000, 160_000), (100, 70_000, 9000), (600_000, 50)])
def test_joined_flacs_are_read_whole(tmp_path, lengths, between):
    parts = [np.resize(np.roll(NOISE, place), size) for place, size in enumerate(lengths)]
    (tmp_path / "a.flac").write_bytes(between.join(encoded(part, "FLAC") for part in parts))
    samples, notes = decoded(tmp_path / "a.flac")
    assert np.array_equal(samples * 32768, np.concatenate(parts))
    assert notes == f"holds {len(parts)} FLAC files joined end to end; read them all"


def test_joined_flacs_may_differ_in_all_but_their_rate(tmp_path):
    stereo = encoded(np.stack([NOISE, NOISE], 1), "FLAC", "PCM_24")
    data = stating(encoded(NOISE, "FLAC"), 0) + stating(stereo, 100)
    (tmp_path / "a.flac").write_bytes(data)
    samples, notes = decoded(tmp_path / "a.flac")
    assert np.array_equal(samples * 32768, np.tile(NOISE, 2)) and "part 2 that has a" in notes
    soundfile.write(tmp_path / "b.flac", NOISE, 2 * RATE)
    (tmp_path / "a.flac").write_bytes(data + (tmp_path / "b.flac").read_bytes())
    with pytest.raises(AudioError, match="different sample rates"):
        decoded(tmp_path / "a.flac")


def test_damage_within_a_flac_moves_nothing_after_it(tmp_path):
    sound = np.tile(NOISE, 10)
    data = bytearray(encoded(sound, "FLAC"))
    data[150_000:160_000] = bytes(10_000)
    (tmp_path / "a.flac").write_bytes(data)
    samples, notes = decoded(tmp_path / "a.flac")
    assert notes and len(samples) == len(sound)
    assert np.array_equal(samples[-RATE:] * 32768, sound[-RATE:])


@pytest.mark.parametrize("gains", [(1, -1), (1, -0.7), (1, -1, 1, -1)])
def test_channels_that_cancel_are_mixed_in_phase(tmp_path, gains):
    sound = bursts([9, 12, 21], 24)
    hiss = np.random.default_rng(2).normal(0, 4e-4, (len(sound), len(gains)))
    soundfile.write(tmp_path / "a.wav", sound[:, None] * gains + hiss, RATE, "FLOAT")
    samples, notes = decoded(tmp_path / "a.wav")
    assert np.abs(samples - np.abs(gains).mean() * sound).max() < 2e-3 and "cancel" in notes


@pytest.mark.parametrize("kind", ["hum", "hiss"])
def test_a_background_that_is_in_phase_does_not_hide_sounds_that_cancel(tmp_path, kind):
    sound = bursts([10, 28], 30)
    hum = 0.01 * np.sin(2 * np.pi * 50 * np.arange(len(sound)) / RATE)
    background = hum if kind == "hum" else np.random.default_rng(2).normal(0, 1e-3, len(sound))
    soundfile.write(
        tmp_path / "a.wav", np.c_[background + sound, background - sound], RATE, "FLOAT"
    )
    samples, notes = decoded(tmp_path / "a.wav")
    assert np.abs(samples - sound)[9 * RATE :].max() < 1e-6 and "cancel" in notes


def test_ordinary_stereo_is_the_plain_mean_even_where_a_tone_is_out_of_phase(tmp_path):
    left = bursts([1, 20], 24)
    both = np.stack([left, 0.6 * left], axis=1)
    tone = 0.1 * np.sin(np.arange(RATE) * 0.5)
    both[10 * RATE : 11 * RATE] += tone[:, None] * (1, -0.7)
    soundfile.write(tmp_path / "a.wav", both, RATE, "FLOAT")
    samples, notes = decoded(tmp_path / "a.wav")
    assert np.array_equal(samples, both.mean(axis=1)) and not notes


@pytest.mark.parametrize(
    "offset",
    [
        lambda time: 0.03 + 0 * time,
        lambda time: -0.003 + 0 * time,
        lambda time: 0.01 * np.maximum(time - 11, 0),
        lambda time: 0.01 * np.maximum(time - 27, 0),
        lambda time: 0.03 * np.sin(2 * np.pi * 0.3 * time),
        lambda time: 0.2 * np.exp(-time / 3),
    ],
)
def test_an_offset_is_removed(tmp_path, offset):
    sound = bursts([1, 9, 21], 30)
    soundfile.write(tmp_path / "a.wav", sound + offset(np.arange(30 * RATE) / RATE), RATE, "FLOAT")
    samples, notes = decoded(tmp_path / "a.wav")
    error = (samples - sound)[RATE // 4 :]
    assert np.abs(error).max() < 3e-3 and error.std() < 2e-4 and "offset" in notes


def test_rumble_a_draught_and_a_slight_offset_are_left_alone(tmp_path):
    hum = 0.02 * np.sin(2 * np.pi * 30 * np.arange(20 * RATE) / RATE)
    draught = 0.01 * (np.abs(np.arange(20 * RATE) / RATE - 12) < 2)
    for added in (3e-4, hum, draught):
        sound = (bursts([1], 20) + added).astype(np.float32)
        soundfile.write(tmp_path / "a.wav", sound, RATE, "FLOAT")
        samples, notes = decoded(tmp_path / "a.wav")
        assert np.array_equal(samples, sound) and not notes


def write_video(path, codec, keep=lambda time: True, shift=lambda time: 0):
    """Six seconds with bursts at 1.5 and 5 s, with only the audio packets that `keep` accepts."""
    with av.open(path, "w") as container:
        video = container.add_stream("mpeg2video" if path.suffix == ".ts" else "mpeg4", rate=5)
        video.width = video.height = 16
        audio = container.add_stream(codec, rate=16000, layout="mono") if codec else None
        packets = []
        for number in range(30):
            picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            picture.pts, picture.time_base = number, Fraction(1, 5)
            packets += video.encode(picture)
        packets += video.encode()
        if audio:
            frame = av.AudioFrame.from_ndarray(bursts([1.5, 5], 6, 16000)[None], "flt", "mono")
            frame.sample_rate, frame.pts, frame.time_base = 16000, 0, Fraction(1, 16000)
            for packet in [*audio.encode(frame), *audio.encode()]:
                if keep(time := packet.pts * packet.time_base):
                    packet.pts = packet.dts = packet.pts + round(shift(time) / packet.time_base)
                    packets.append(packet)
        container.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "aac"), ("a.mkv", "mp2"), ("a.ts", "mp2")])
@pytest.mark.parametrize(
    ("keep", "note"),
    [(lambda time: not 2 < time < 4, "1 gap"), (lambda time: time > 1, "late"), (None, "")],
)
def test_sounds_keep_their_time_on_a_videos_timeline(tmp_path, name, codec, keep, note):
    write_video(tmp_path / name, codec, keep or (lambda time: True))
    samples, notes = decoded(tmp_path / name)
    onsets = [first_loud(samples, after, 16000) for after in (0, 3)]
    assert onsets == pytest.approx([1.5, 5], abs=0.05)
    assert note in notes and bool(note) == bool(notes)


def test_a_video_that_cannot_be_used_is_refused_with_the_reason(tmp_path):
    write_video(tmp_path / "mute.mp4", None)
    with pytest.raises(AudioError, match=r"mute\.mp4 has no audio track"):
        decoded(tmp_path / "mute.mp4")
    write_video(tmp_path / "a.mkv", "mp2", shift=lambda time: 20 * 3600 * (time > 3))
    with pytest.raises(AudioError, match="jump by 20 hours"):
        decoded(tmp_path / "a.mkv")


@pytest.mark.parametrize(("form", "codec"), [("mp3", "libmp3lame"), ("adts", "aac")])
def test_wiped_bytes_are_filled_or_named(form, codec, tmp_path):
    path = tmp_path / "a"
    with av.open(path, "w", form) as box:
        stream = box.add_stream(codec, rate=16000, layout="mono", bit_rate=32000)
        frame = av.AudioFrame.from_ndarray(10 * bursts([16], 20, 16000)[None], "fltp", "mono")
        frame.sample_rate = 16000
        box.mux([*stream.encode(frame), *stream.encode()])
    whole, notes = decoded(path)
    assert not notes
    data = path.read_bytes()
    quarter = len(data) // 4
    path.write_bytes(data[:quarter] + bytes(quarter) + data[2 * quarter :])
    samples, notes = decoded(path)
    in_time = abs(samples.argmax() - whole.argmax()) < 0.3 * 16000
    assert "are not audio" in notes and (in_time if form == "mp3" else "too early" in notes)
    cover = b"ID3\x03\0\0\0\x02\0\0" + bytes(1 << 15)
    path.write_bytes(data + cover + data)
    assert len(decoded(path)[0]) < 2 * len(whole) + 8000


def test_time_code_on_one_channel_is_left_out(tmp_path):
    sound = bursts([1], 2)
    bits = np.stack([np.ones(4000, int), np.random.default_rng(0).integers(0, 2, 4000)], 1)
    code = 0.25 * np.repeat(1 - 2 * (bits.ravel().cumsum() % 2), 2)
    soundfile.write(tmp_path / "a.wav", np.stack([sound, code], 1), RATE, "FLOAT")
    samples, notes = decoded(tmp_path / "a.wav")
    assert np.array_equal(samples, sound) and "time code on channel 2" in notes


@pytest.mark.parametrize(("inputs", "from_s"), [(1, 25), (3, 0)])
def test_open_inputs_that_hiss_are_left_out_but_not_from_a_stereo_clip(tmp_path, inputs, from_s):
    sound = bursts([1, 28, 38], 40)
    hiss = np.random.default_rng(2).normal(0, 0.03, (len(sound), inputs))
    soundfile.write(tmp_path / "a.wav", np.c_[hiss, sound], RATE, "FLOAT")
    samples, notes = decoded(tmp_path / "a.wav")
    assert np.array_equal(samples[from_s * RATE :], sound[from_s * RATE :])
    assert np.array_equal(samples, sound) == (inputs > 1) and f"noise on {inputs} channel" in notes


@pytest.mark.parametrize(("gain", "noise"), [(0, 0), (0, 1e-4), (1, 0.01)])
def test_a_dead_channel_or_a_noisier_microphone_stays_in_the_mix(tmp_path, gain, noise):
    left = bursts([28, 38], 40)
    right = gain * left + np.random.default_rng(2).normal(0, noise, len(left))
    both = np.stack([left, right], axis=1, dtype=np.float32)
    soundfile.write(tmp_path / "a.wav", both, RATE, "FLOAT")
    samples, notes = decoded(tmp_path / "a.wav")
    assert np.array_equal(samples, both.mean(axis=1)) and not notes
