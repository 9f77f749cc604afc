import numpy as np
import pandas as pd
import pytest
import soundfile
from scipy.signal import butter, iirpeak, lfilter

import coughnet
from coughnet.models.speakers import Speakers

VOICES = {"cough": (450, 1500), "partner": (700, 2300)}
ONLY_THRESHOLD = {"finetune.layers": "none", "finetune.augment.copies": 0}


def cough(rng, resonances, muffled=False):
    """Three seconds with an onset at 0.3 s, at a level that says nothing."""
    time = np.arange(24000) / 8000 - 0.3
    burst = rng.normal(size=24000) * np.exp(-np.abs(time) / 0.1) * (time > 0)
    sound = 0.1 * burst + sum(lfilter(*iirpeak(hz, 6, fs=8000), burst) for hz in resonances)
    sound = lfilter(*butter(2, 700, fs=8000), sound) if muffled else sound
    return (rng.uniform(0.05, 0.4) * sound + rng.normal(0, 3e-4, 24000)).astype(np.float32)


def home(folder, nights, voices=VOICES):
    """Both kinds of manifest, for nights that are lists of labels."""
    rng, snippets, recordings = np.random.default_rng(0), [], []
    for number, labels in enumerate(nights, 1):
        name, labels = f"night{number}", [*labels, "other"]
        sounds = [cough(rng, voices.get(label, [100])) for label in labels]
        soundfile.write(folder / f"{name}.wav", np.concatenate(sounds), 8000)
        lines = [f"{3 * at + 0.3}\t{3 * at + 0.7}\t{word}\n" for at, word in enumerate(labels)]
        (folder / f"{name}.txt").write_text("".join(lines))
        snippets += [
            (f"{name}.wav", 3 * at + 0.1, word, "a", name) for at, word in enumerate(labels)
        ]
        recordings.append((f"{name}.wav", f"{name}.txt", "a", name))
    columns = {"snippets": ["path", "start", "label"], "recordings": ["path", "labels"]}
    for (name, first), rows in zip(columns.items(), (snippets, recordings), strict=True):
        table = pd.DataFrame(rows, columns=[*first, "patient", "session"])
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder / "snippets.csv"


def tuned(manifest, out, patient="a", **options):
    result = coughnet.finetune(
        manifest, patient=patient, out=out, settings=ONLY_THRESHOLD, **options
    )
    return result, coughnet.load_model(result.out).card.speakers


BOTH = ["cough", "partner"]


@pytest.mark.parametrize("kind", ["snippets", "recordings", "prepared"])
def test_six_open_coughs_each_tell_the_covered_ones_apart(kind, tmp_path):
    home(tmp_path, [BOTH * 6])
    if kind == "prepared":
        coughnet.prepare("labelled", tmp_path / "recordings.csv", out=tmp_path / "prepared.csv")
    result, speakers = tuned(tmp_path / f"{kind}.csv", tmp_path / "out")
    summary, rng = result.summary, np.random.default_rng(1)
    assert (summary["whose_patient_coughs"], summary["whose_partner_coughs"]) == (6, 6)
    assert (summary["whose_accuracy"], summary["whose_split_by"]) == (1, "bout")
    assert summary["whose_uses_test_side"] == (kind != "recordings")
    for label, whose in (("cough", "patient"), ("partner", "partner")):
        sounds = (cough(rng, VOICES[label], muffled=True) for _ in range(5))
        assert {Speakers(**speakers).whose(sound, 0.33) for sound in sounds} == {whose}


def test_the_test_side_teaches_nothing_if_the_rest_will_do(tmp_path):
    cards = []
    for last in (BOTH * 3, BOTH[::-1] * 3):
        (folder := tmp_path / last[0]).mkdir()
        result, speakers = tuned(home(folder, [BOTH * 3, BOTH * 3, last]), folder / "out")
        assert result.summary["whose_split_by"] == "session"
        cards.append(speakers)
    assert cards[0] == cards[1] != {}


@pytest.mark.parametrize(
    ("nights", "voices", "reason"),
    [
        ([BOTH * 10, BOTH], dict.fromkeys(BOTH, VOICES["cough"]), "little better than chance"),
        ([BOTH * 5, BOTH * 6], VOICES, "takes 6 labelled coughs of each"),
        ([["cough"], BOTH * 6], VOICES, "takes 6 labelled coughs of each"),
    ],
)
def test_otherwise_it_says_why_and_attributes_nothing(nights, voices, reason, tmp_path):
    result, speakers = tuned(home(tmp_path, nights, voices), tmp_path / "out", sessions=["night1"])
    assert not speakers and f"{reason}, so no cough will be attributed" in result.message


def test_a_later_round_keeps_what_was_learnt_for_that_patient_alone(tmp_path):
    first, learnt = tuned(home(tmp_path, [BOTH * 6]), tmp_path / "first")
    manifest = home(tmp_path, [["cough"] * 6])
    result, speakers = tuned(manifest, tmp_path / "again", checkpoint=first.out)
    assert speakers == learnt != {} and "attributes coughs as before" in result.message
    manifest.write_text(manifest.read_text().replace(",a,", ",b,"))
    result, speakers = tuned(manifest, tmp_path / "out", patient="b", checkpoint=first.out)
    assert not speakers and "whose" not in (str(list(result.summary)) + result.message).lower()
