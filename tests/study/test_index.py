"""`study.json` and `findings/` when they are damaged, lost or of another release."""

import json

import numpy as np
import pytest

import coughnet
from coughnet.study import findings, upgrade

NIGHT = "20260714_220000.wav"


def test_a_newer_or_damaged_index_is_refused(cards):
    cards.record(f"007/{NIGHT}")
    cards.count()
    for text, message in ((json.dumps({"format_version": 3}), "newer"), ("{", "damaged")):
        (cards.out / "study.json").write_text(text)
        with pytest.raises(coughnet.InputError, match=message):
            cards.count()


def test_a_study_goes_on_after_its_index_was_deleted(cards):
    cards.record(f"007/{NIGHT}")
    cards.count()
    cards.correct(f"007/{NIGHT}")
    cards.count()
    (cards.out / "study.json").unlink()
    assert cards.count()["newly_counted"] == 0 and cards.coughs() == [1]


def test_findings_open_after_a_field_is_added(cards, monkeypatch):
    cards.record(f"007/{NIGHT}")
    cards.count()
    monkeypatch.setattr(findings, "FIELDS", (*findings.FIELDS, "added"))
    (entry,) = upgrade.open_findings(cards.out)
    assert entry.coughs.shape == (4, len(findings.FIELDS))
    assert np.isnan(entry.near_misses()[:, -1]).all()
