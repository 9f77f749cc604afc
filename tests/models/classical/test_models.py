import itertools

import numpy as np
import pandas as pd
import pytest
import torch
import xgboost
from sklearn.cross_decomposition import PLSRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

import coughnet
from coughnet.data.cohort import open_cohort
from coughnet.data.examples import Examples
from coughnet.data.extraction import extract
from coughnet.metrics.events import frames_inside
from coughnet.models.classical.hmm import forward_backward, transition_matrix
from coughnet.models.classical.knn import relief_f
from coughnet.models.classical.phases import Labeller, split_by_amplitude
from coughnet.models.classical.selectors import UVE, VIP, RandomFrog, fit_pls
from coughnet.models.registry import build_model

PLANTED = [3, 11, 20, 37]


@pytest.fixture
def planted():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(400, 40)), rng.integers(2, size=400)
    X[:, PLANTED] += y[:, None] * [1.2, -1.2, 1.2, -1.2]
    return X, y


def test_pls_agrees_with_scikit_learn(planted):
    X, y = (each - each.mean(0) for each in planted)
    expected = PLSRegression(3, scale=False).fit(X, y).coef_.ravel()
    assert np.allclose(fit_pls(X.T @ X, y @ X, 3).coefficients, expected)


@pytest.mark.parametrize("selector", [UVE, VIP, RandomFrog])
def test_each_selector_recovers_planted_features(planted, selector):
    pipeline = make_pipeline(selector(4), LinearSVC()).fit(*planted)
    assert list(pipeline[0].get_support(indices=True)) == PLANTED
    by_cutoff = selector(None).fit(*planted).get_support(indices=True)
    assert set(PLANTED) <= set(by_cutoff) and len(by_cutoff) < 15


def test_the_mean_squared_vip_is_one(planted):
    assert np.mean(VIP().fit(*planted).importances_ ** 2) == pytest.approx(1)


def test_relief_recovers_planted_features_and_an_interaction(planted):
    X, y = planted
    assert sorted(np.argsort(-relief_f(X, y, np.random.default_rng(0)))[:4]) == PLANTED
    either = (X[:, 0] > 0) ^ (X[:, 1] > 0)
    assert set(np.argsort(-relief_f(X[:, :10], either, np.random.default_rng(0)))[:2]) == {0, 1}


def test_transitions_are_the_papers_and_follow_residence_times():
    sequence = np.array([[*"444400111222233001112222334444"]], int)
    matrix = transition_matrix(sequence, np.array([1e6]))
    assert list(map(tuple, np.argwhere(matrix - np.diag(matrix.diagonal())))) == [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 0),
        (3, 4),
        (4, 0),
    ]
    assert np.allclose(matrix.sum(1), 1)
    assert [matrix[0, 1], matrix[1, 2], matrix[2, 3], matrix[3, 0]] == pytest.approx(
        [1 / 2, 1 / 3, 1 / 4, 1 / 4], abs=1e-5
    )


def test_posteriors_agree_with_enumerating_every_path():
    rng = np.random.default_rng(0)
    initial, likelihood = rng.dirichlet(np.ones(5)), rng.random((5, 5))
    transitions = transition_matrix(rng.integers(5, size=(3, 30)), np.ones(3))
    expected = np.zeros((5, 5))
    for path in itertools.product(range(5), repeat=5):
        weight = (
            initial[path[0]]
            * transitions[path[:-1], path[1:]].prod()
            * likelihood[range(5), path].prod()
        )
        expected[range(5), path] += weight
    logs = (torch.tensor(each).log() for each in (initial, transitions, likelihood[None]))
    assert np.allclose(forward_backward(*logs)[0], expected / expected.sum(1, keepdims=True))


def test_the_amplitude_rule():
    assert list(split_by_amplitude(np.array([-5, 0, -2, -12, -15, -9, -10, -20]))) == [
        0,
        0,
        0,
        1,
        1,
        2,
        2,
        2,
    ]


def test_phase_labels_take_the_place_of_the_rule(tmp_path):
    (tmp_path / "l.txt").write_text(
        "5.1\t5.2\texplosive\n5.2\t5.25\tintermediate\n5.25\t5.35\tvoiced\n5.5\t5.55\tphase A"
    )
    rows = pd.DataFrame(
        {"label": [1], "start": 5.0, "phases": str(tmp_path / "l.txt"), "file": "a.wav"}
    )
    states = "".join("ABCDE"[state] for state in Labeller(rows).states(0, np.zeros(40)))
    assert states == "EEEEAAAABBCCCCDDDDDDAAD" + "E" * 17
    assert np.allclose(Labeller(rows).explosions(0, np.zeros(40)), [(0.1, 0.2), (0.5, 0.55)])


def test_a_frame_counts_when_more_than_half_is_inside():
    assert list(frames_inside(np.array([(0.025, 0.13)]), 4)) == [False, True, True, False]


def test_stored_trees_predict_as_xgboost_does(cohort):
    model = build_model({"name": "xgboost", "trees": 30})
    examples = extract(open_cohort(cohort), model.frontend)
    noisy = type(examples).of(
        examples.arrays[0], examples.rows.assign(label=np.arange(128) % 3 == 0)
    )
    model.learn(noisy, 0)
    expected = model.grow(noisy, 0).predict(xgboost.DMatrix(noisy.features().numpy()))
    assert np.allclose(model.probabilities(noisy.chunks()), expected, atol=1e-5)


def test_a_sweep_on_five_second_clips_draws_importances_and_compares(edited, tmp_path):
    (tmp_path / "s.yaml").write_text(
        "base: svm-5s\nsweep:\n  pca: {model.selector: none}\n"
        "  vip: {model.selector: vip, model.features: 3}"
    )
    result = coughnet.sweep(
        edited(lambda t: t), model=tmp_path / "s.yaml", folds=2, workers=1, out=tmp_path / "out"
    )
    assert list(result.table["run"]) == ["pca", "vip"]
    assert (result.out / "runs" / "vip" / "importance.png").exists()
    model = coughnet.load_model(result.out / "runs" / "vip" / "folds" / "fold-1")
    assert len(model.selected) == 3 and model.frontend.samples == 40_000


def test_prepare_hands_labelled_boundaries_to_the_frame_models(scene_snippets):
    rows = open_cohort(scene_snippets).rows
    assert list(Labeller(rows).bounded_coughs()) == [rows["label"].sum()] * 2


def test_labelled_boundaries_decide_and_neighbours_outside_the_snippet_count(tmp_path):
    spans = [(4.8, 5.1), (5.5, 5.7), (5.9, 6.3), (7.5, 7.8), (12, 12.3)]
    (tmp_path / "l.txt").write_text("".join(f"{a}\t{b}\tcough\n" for a, b in spans))
    rows = pd.DataFrame({"label": [1, 0, 0], "start": [5, 6.4, 9], "file": "a.wav"})
    labeller = Labeller(rows.assign(phases=str(tmp_path / "l.txt")))
    states = ["".join("ABCDE"[s] for s in labeller.states(at, np.zeros(40))) for at in range(3)]
    # The first cough's explosion lies before the snippet, and the third is not over at its end.
    assert states == ["CCCC" + "D" * 16 + "AABBBCCC" + "D" * 8 + "AAAA", "D" * 40, "E" * 40]


def test_on_macos_xgboost_keeps_to_one_thread(monkeypatch):
    monkeypatch.setattr("sys.platform", "darwin")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    monkeypatch.setattr(xgboost, "DMatrix", lambda *_, **options: options["nthread"])
    monkeypatch.setattr(xgboost, "train", lambda settings, data, _: (settings["nthread"], data))
    rows = pd.DataFrame({"label": [0, 1], "patient": "a", "origin": [0, 1]})
    examples = Examples.of(np.zeros((2, 3), np.float32), rows)
    assert build_model({"name": "xgboost"}).grow(examples, 0) == (1, 1)
