import numpy as np
import pandas as pd
import pytest

from coughnet import InputError
from coughnet.common.config import Protocol
from coughnet.common.settings import load_config
from coughnet.data.splits import Fold, holdout, make_folds, training_split
from coughnet.personalization.rounds import halves, single_round, swapped_rounds


def cohort_rows(**counts):
    pairs = [
        (p, label)
        for p, both in counts.items()
        for label, n in zip((1, 0), both, strict=True)
        for _ in range(n)
    ]
    rows = pd.DataFrame(pairs, columns=["patient", "label"])
    return rows.assign(
        recording=rows.index + 1, snippet=rows.index + 1, start=0.0, source=0, session=""
    )


def test_the_papers_holdout_takes_100_of_each_class_or_all_of_it():
    rows, protocol = (
        cohort_rows(a=(81, 300), b=(150, 150), c=(400, 900)),
        Protocol(holdout_per_class=100, cap_per_class=250),
    )
    held = holdout(rows, protocol, 0)
    assert list(rows[held].groupby(["patient", "label"]).size()) == [100, 81, 100, 100, 100, 100]
    fold = make_folds(rows, protocol, 0)[1]
    train, validation = training_split(rows, fold, protocol, 0, 1.0)
    used = np.concatenate([train, validation])
    assert len(fold.test) == 200 and held[fold.test].all() and not held[used].any()
    assert rows.iloc[used].groupby(["patient", "label"]).size().to_dict() == {
        ("a", 0): 200,
        ("c", 0): 250,
        ("c", 1): 250,
    }
    assert len(validation) == 70 and len(set(used)) == len(used)


def test_the_papers_cap_counts_both_classes_together_and_keeps_their_shares():
    rows = cohort_rows(small=(300, 500), large=(3100, 6100), left=(150, 150))
    protocol = load_config("cnn-paper").protocol
    fold = make_folds(rows, protocol, 0)[2]
    used = rows.iloc[np.concatenate(training_split(rows, fold, protocol, 0, 1.0))]
    assert used.groupby("patient").size().to_dict() == {"small": 600, "large": 2808}
    assert used["label"][used["patient"] == "large"].mean() == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize(
    "protocol",
    [
        Protocol(),
        Protocol(folds=3, validation_by="patient", validation_fraction=0.3),
        Protocol(folds=10, fold_by="snippet"),
    ],
)
def test_folds_test_everything_once_and_never_train_on_it(protocol):
    rows = cohort_rows(**dict.fromkeys("abcdefg", (5, 9)))
    folds = make_folds(rows, protocol, 0)
    assert len(folds) == (protocol.folds or 7)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(rows.index)
    for fold in folds:
        train, validation = (rows.iloc[at] for at in training_split(rows, fold, protocol, 0, 1.0))
        used = pd.concat([train, validation])
        assert not set(used.index) & set(fold.test) and not set(used["patient"]) & set(
            fold.patients
        )
        if protocol.validation_by == "patient":
            assert len(validation) and not set(train["patient"]) & set(validation["patient"])


def test_a_patient_leaves_extra_data_by_id_and_by_audio():
    own = cohort_rows(P1=(2, 2), P2=(2, 2))
    extra = pd.DataFrame({"patient": ["p1", "copy", "overlap", "later"], "label": 1, "source": 1})
    extra = extra.assign(recording=[90, 91, 2, 2], snippet=[90, 1, 92, 93], start=[0, 0, 0.5, 1.0])
    rows, protocol = pd.concat([own, extra], ignore_index=True), Protocol(validation_fraction=0)
    train, _ = training_split(rows, make_folds(own, protocol, 0)[0], protocol, 0, 1.0)
    assert set(rows["patient"][train]) == {"P2", "later"}


def test_a_fold_with_nothing_to_learn_is_refused():
    rows = cohort_rows(a=(3, 3), b=(0, 5))
    with pytest.raises(InputError, match="No coughs are left to train on without a"):
        training_split(rows, make_folds(rows, Protocol(), 0)[0], Protocol(), 0, 1.0)


def test_a_patient_is_split_by_session_then_recording_then_time():
    rows = cohort_rows(a=(10, 10)).assign(recording=1, start=np.arange(20) / 2)
    for split_by, variant in [
        ("session", rows.assign(session=["x"] * 12 + ["y"] * 8)),
        ("recording", rows.assign(recording=[1, 2] * 10, file=["a", "b"] * 10)),
        ("time", rows),
    ]:
        rounds = swapped_rounds(variant, 3.0, 4)
        assert [each.split_by for each in rounds] == [split_by] * 2
        assert sorted(np.concatenate([each.test for each in rounds])) == list(range(20))
        for each in [*rounds, single_round(variant, 3.0)]:
            pairs = variant.iloc[each.adapt].merge(variant.iloc[each.test], on="recording")
            assert len(each.adapt) and ((pairs["start_x"] - pairs["start_y"]).abs() >= 3).all()


def test_the_guards_halves_keep_a_bout_together():
    rows = cohort_rows(a=(4, 2)).assign(recording=1, start=[0, 0.4, 9, 9.5, 20, 30])
    assert list(halves(rows, 1.0)) == [False, False, True, True, False, True]


@pytest.mark.parametrize(
    "protocol", [Protocol(folds=5, fold_by="snippet"), Protocol(holdout_per_class=5)]
)
def test_overlapping_snippets_never_straddle_a_split(protocol):
    rows = cohort_rows(a=(60, 60), b=(60, 60))
    rows = rows.assign(recording=rows.index // 3, start=rows.index % 3 * 0.3)
    held = Fold("all", (), np.flatnonzero(holdout(rows, protocol, 0)))
    fold = make_folds(rows, protocol, 0)[0] if protocol.folds else held
    parts = [*training_split(rows, fold, protocol, 0, 1.0), fold.test]
    recordings = [set(rows["recording"][at]) for at in parts]
    assert all(recordings) and len(set.union(*recordings)) == sum(map(len, recordings))


def test_the_last_session_is_the_last_by_name():
    rows = cohort_rows(a=(3, 0)).assign(session=["night1", "night10", "night2"])
    assert list(single_round(rows, 3.0).test) == [1]


def test_a_validation_patients_audio_does_not_train_under_another_id():
    rows = cohort_rows(a=(5, 5), b=(5, 5), c=(5, 5), d=(5, 5))
    rows.loc[::10, "snippet"] = 999
    protocol = Protocol(validation_by="patient", validation_fraction=0.25)
    train, validation = training_split(rows, Fold("all", (), np.arange(0)), protocol, 0, 1.0)
    assert len(validation) == 13 and 999 not in set(rows["snippet"][train])


@pytest.mark.parametrize("by", ["patient", "snippet"])
def test_a_whole_file_does_not_train_if_one_of_its_snippets_validates(by):
    """A detector trains on whole files, whose rows therefore all start at 0."""
    rows = cohort_rows(**dict.fromkeys("abcdefgh", (8, 8)))
    rows["recording"] = rows.index // 2 + 1
    protocol = Protocol(validation_by=by, validation_fraction=0.25)
    everyone = Fold("all", (), np.arange(0))
    train, validation = training_split(rows, everyone, protocol, 0, 1.0)
    rows.loc[train[0], "snippet"] = rows["snippet"][validation[0]]
    kept, validating = training_split(rows, everyone, protocol, 0, 1.0)
    assert list(kept) == list(train[2:]) and set(validating) == {*validation, train[0]}


def test_overlapping_snippets_validate_together_so_that_none_is_lost():
    rows = cohort_rows(a=(200, 200)).assign(recording=np.arange(400) // 5 + 1)
    rows["start"] = rows.index % 5 * 0.6
    protocol = Protocol(validation_by="snippet", validation_fraction=0.1)
    train, validation = training_split(rows, Fold("all", (), np.arange(0)), protocol, 0, 1.0)
    assert (len(train), len(validation)) == (360, 40)
