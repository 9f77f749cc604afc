"""Teyhouee and Osgood: a five-state hidden Markov model of a cough's phases, and its metrics."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from pydantic import PositiveInt
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import confusion_matrix
from sklearn.mixture import GaussianMixture
from torch import Tensor

from coughnet.common.config import SampleRate
from coughnet.common.hashing import generator
from coughnet.data.examples import Examples
from coughnet.features.classical import BIN_S, BandEnergies
from coughnet.metrics.classification import Confusion, auc
from coughnet.metrics.operating import youden_threshold
from coughnet.models.base import Diagnostics
from coughnet.models.classical.base import ClassicalModel
from coughnet.models.classical.phases import A, B, C, D, E, Labeller

STATES = "ABCDE"
GROUPINGS = {"cough": 3, "coughing": 4}
"""The paper's two groupings of the states, each with how many of the first states it holds."""

_RATES = ("auc", "accuracy", "sensitivity", "specificity")
_NEXT = {A: B, B: C, C: D, E: A}
_DENSITY_BINS, _DIAGNOSED_SNIPPETS = 3000, 1000


def transition_matrix(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The paper's transitions: a state is left at the reciprocal of its mean residence time.

    Args:
        states: `(sequences, bins)`.
    """
    steps = np.zeros((5, 5))
    np.add.at(steps, (states[:, :-1], states[:, 1:]), weights[:, None])
    # Half a count on either side keeps a rare state from being endless or impossible.
    leaving = (steps.sum(1) - steps.diagonal() + 0.5) / (steps.sum(1) + 1)
    matrix = np.diag(1 - leaving)
    for state, following in _NEXT.items():
        matrix[state, following] = leaving[state]
    onward = steps[D, [A, E]] + 0.5
    matrix[D, [A, E]] = leaving[D] * onward / onward.sum()
    return matrix


def _occupancy(posteriors: Tensor) -> Tensor:
    explosion = posteriors[:, : posteriors.shape[1] // 2 + 1, A].amax(1, keepdim=True)
    return (torch.cat([posteriors.mean(1), explosion], 1) + 1e-3).log().float()


def _forward_pass(initial: Tensor, transitions: Tensor, emissions: Tensor) -> Tensor:
    """log P(observations up to t, state at t): `(batch, steps, states)`, like `emissions`."""
    alphas = [initial + emissions[:, 0]]
    for step in emissions[:, 1:].unbind(1):
        alphas.append((alphas[-1].unsqueeze(2) + transitions).logsumexp(1) + step)
    return torch.stack(alphas, 1)


def forward_backward(initial: Tensor, transitions: Tensor, emissions: Tensor) -> Tensor:
    """P(state at t | all observations). All three arguments are logarithms, for a batch."""
    betas = [torch.zeros_like(emissions[:, 0])]
    for step in reversed(emissions[:, 1:].unbind(1)):
        betas.append((transitions + (step + betas[-1]).unsqueeze(1)).logsumexp(2))
    return (_forward_pass(initial, transitions, emissions) + torch.stack(betas[::-1], 1)).softmax(2)


def one_against_one_auc(truth: np.ndarray, posteriors: np.ndarray) -> dict[tuple[int, int], float]:
    """Hand and Till's AUC for each pair of classes; their mean is the multi-class AUC."""
    areas = {}
    for pair in combinations(range(posteriors.shape[1]), 2):
        both = np.isin(truth, pair)
        areas[pair] = sum(auc(truth[both] == one, posteriors[both, one]) for one in pair) / 2
    return areas


class StateScores:
    """How well the state of each 25 ms bin is recognised, over all folds.

    Attributes:
        questions: For each state and grouping: which bins are in it, their scores, the decisions.
        rates: For each state and grouping, its confusion counts and rates.
        matrix: Predicted states down, and true states across.
        pair_aucs: By the places of the two states.
    """

    def __init__(self, folds: Sequence[Diagnostics]) -> None:
        self.truth = truth = np.concatenate([fold["states"] for fold in folds]).astype(int)
        self.posteriors = posteriors = np.concatenate([fold["posteriors"] for fold in folds])
        self.edges_hz, likeliest = folds[0]["edges_hz"], posteriors.argmax(1)
        limits = np.concatenate([np.tile(f["youden"], (len(f["states"]), 1)) for f in folds])
        self.questions = {
            name: (truth == state, posteriors[:, state], likeliest == state)
            for state, name in enumerate(STATES)
        }
        for (name, count), limit in zip(GROUPINGS.items(), limits.T, strict=True):
            score = posteriors[:, :count].sum(1)
            self.questions[name] = truth < count, score, score >= limit
        self.rates = {name: _rates(*question) for name, question in self.questions.items()}
        self.table = pd.DataFrame({"state": name, **row} for name, row in self.rates.items())
        self.tables = {"states.csv": self.table}
        self.matrix = confusion_matrix(truth, likeliest, labels=range(len(STATES))).T
        self.pair_aucs = one_against_one_auc(truth, posteriors)
        self.metrics = {
            "state_auc": float(pd.Series(self.pair_aucs.values()).mean()),
            "state_accuracy": float((likeliest == truth).mean()),
            **{f"{name}_{rate}": self.rates[name][rate] for name in GROUPINGS for rate in _RATES},
        }


def _rates(inside: np.ndarray, score: np.ndarray, decided: np.ndarray) -> dict[str, Any]:
    counts = Confusion.of(inside, decided)
    values = auc(inside, score), counts.accuracy, counts.recall, counts.specificity
    return vars(counts) | dict(zip(_RATES, values, strict=True))


class PhaseHMM(ClassicalModel):
    """A hidden Markov model of a cough's phases.

    The paper classifies bins. For a snippet's logit, a logistic regression reads the posteriors:
    the time spent in each state, and the likeliest explosion in the first half.

    Args:
        multivariate: Observe three bands, taken as independent, instead of the total energy.
        grouping: What `count --method frames` finds: each `cough`, or `coughing`, which includes
            the pauses within a bout.
        mixtures: Gaussians per state and band, fitted to the energy in dB.

    Notes:
        A bin is 25 ms. The top band ends at the recording's bandwidth, and for 8 kHz audio the
        bands meet at 1 and 2 kHz. Unless phases are labelled, state A lasts until the level is 6 dB
        under its first peak, B until it rises again, and C to the cough's end. D is a pause of
        under 2 s between coughs, and E is all else. One bin of D follows a bout, because the model
        has no step from C to E. Transitions come from the mean time in each state, with half a
        count added. A second rarely shows whether a pause lies within a bout, so D and E are often
        confused. The report pools at most 1,000 test snippets of each fold.
    """

    name = "hmm"
    exportable = False
    decides_frames = True
    fold_summary = StateScores
    initial: Tensor
    transitions: Tensor
    densities: Tensor
    youden: Tensor
    readout: Tensor

    def __init__(
        self,
        multivariate: bool = True,
        grouping: Literal["cough", "coughing"] = "cough",
        mixtures: PositiveInt = 3,
        sample_rate: SampleRate = 8000,
    ) -> None:
        super().__init__(BandEnergies(sample_rate))
        self.save_hyperparameters()
        self.observed = slice(1, 4) if multivariate else slice(0, 1)
        self.reserve("initial", "transitions", "densities", "youden", "readout")

    def _states(self, examples: Examples, features: Tensor) -> np.ndarray:
        labeller = Labeller(examples.rows)
        return np.stack([labeller.states(*each) for each in enumerate(features[..., 0].numpy())])

    def fit_arrays(self, examples: Examples, seed: int) -> None:
        rng, features = generator(seed, "hmm"), examples.features()
        states = self._states(examples, features)
        values = features[..., self.observed].double().numpy()
        weights = np.broadcast_to(examples.weights[:, None].astype(float), states.shape)
        densities = []
        for state in range(5):
            own = states == state if (states == state).any() else states >= 0
            drawn = rng.choice(values[own], _DENSITY_BINS, p=weights[own] / weights[own].sum())
            densities.append([self._density(band, seed) for band in drawn.T])
        initial = np.bincount(states[:, 0], examples.weights, 5) + 0.5
        self.keep(initial=initial / initial.sum(), densities=densities)
        self.keep(transitions=transition_matrix(states, examples.weights))
        posteriors = self.posteriors(features)
        reader = LogisticRegression().fit(_occupancy(posteriors), examples.labels, examples.weights)
        self.keep(readout=[*reader.coef_[0], *reader.intercept_])
        grouped = posteriors.cumsum(2).flatten(0, 1).numpy()
        points = [youden_threshold(states.ravel() <= last, grouped[:, last]) for last in (C, D)]
        self.keep(youden=np.nan_to_num(points, nan=0.5).clip(1e-6, 1 - 1e-6))

    def _density(self, values: np.ndarray, seed: int) -> list[np.ndarray]:
        mixture = GaussianMixture(self.hparams["mixtures"], reg_covar=1.0, random_state=seed)
        with warnings.catch_warnings(action="ignore"):  # Fewer distinct values than Gaussians.
            mixture.fit(values[:, None])
        return [mixture.weights_, mixture.means_.ravel(), np.sqrt(mixture.covariances_.ravel())]

    def emissions(self, features: Tensor) -> Tensor:
        """Each state's log density, up to a constant: `(batch, bins, 5)`."""
        share, mean, deviation = self.densities.unbind(2)  # (states, bands, mixtures)
        z = (features[..., None, self.observed, None] - mean) / deviation
        return ((share / deviation).log() - z.square() / 2).logsumexp(-1).sum(-1)

    def posteriors(self, features: Tensor) -> Tensor:
        """The probability of each state: `(batch, bins, 5)`."""
        return forward_backward(
            self.initial.log(), self.transitions.log(), self.emissions(features)
        )

    def forward(self, features: Tensor) -> Tensor:
        return _occupancy(self.posteriors(features)) @ self.readout[:-1] + self.readout[-1]

    def frame_probabilities(self, features: Tensor) -> tuple[Tensor, float]:
        """The grouping's posterior, shifted so that Youden's threshold lies at one half."""
        coughing = int(self.hparams["grouping"] == "coughing")
        grouped = self.posteriors(features)[..., : D + coughing].sum(2)
        return (grouped.logit(1e-7) - self.youden[coughing].logit()).sigmoid(), BIN_S

    def diagnose(self, test: Examples) -> dict[str, np.ndarray]:
        if not len(test):
            return {}
        sample = test.take(np.arange(0, len(test), -(-len(test) // _DIAGNOSED_SNIPPETS)))
        features = sample.features()
        return super().diagnose(test) | {
            "diagnosed_snippets": np.array([len(sample), len(test)]),
            "bounded_coughs": Labeller(sample.rows).bounded_coughs(),
            "states": self._states(sample, features).ravel().astype(np.int8),
            "posteriors": self.posteriors(features).flatten(0, 1).numpy(),
            "youden": self.youden.numpy(),
            "edges_hz": np.array(self.frontend.edges_hz),
        }
