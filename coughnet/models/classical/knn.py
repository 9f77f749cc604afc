"""Lúcio et al.: find the explosive phase of a cough, frame by frame, with k nearest neighbours."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from pydantic import Field, PositiveInt
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.model_selection import GroupKFold
from sklearn.neighbors import NearestNeighbors
from torch import Tensor

from coughnet.common.config import Positive, SampleRate
from coughnet.common.hashing import generator
from coughnet.data.examples import Examples
from coughnet.features.classical import HOP_S, NAMES, FrameDescriptors
from coughnet.metrics.classification import Confusion
from coughnet.metrics.events import frames_inside
from coughnet.models.base import Diagnostics
from coughnet.models.classical.base import ClassicalModel
from coughnet.models.classical.phases import Labeller

_NEIGHBOUR_COUNTS = range(3, 16, 2)
_MOST_EXPLOSIVE, _INNER_FOLDS = 2000, 3


def relief_f(
    X: np.ndarray, y: np.ndarray, rng: np.random.Generator, neighbours: int = 10, probes: int = 200
) -> np.ndarray:
    """ReliefF's weight for each feature, from up to `probes` examples of each of the two classes.

    A feature is good if, among neighbours, it differs more between the classes than within them.
    """
    scaled = (X - X.min(0)) / np.maximum(np.ptp(X, axis=0), 1e-12)
    weights = np.zeros(X.shape[1])
    for label in (0, 1):
        same, other = scaled[y == label], scaled[y != label]
        chosen = same[rng.permutation(len(same))[:probes]]
        for group, sign, itself in ((other, 1, 0), (same, -1, 1)):
            nearest = np.argsort(cdist(chosen, group, "cityblock"))[:, itself : itself + neighbours]
            if nearest.size:
                weights += sign * np.abs(group[nearest] - chosen[:, None]).mean(axis=(0, 1)) / 2
    return weights


class FrameScores:
    """Lúcio et al.'s metrics for the frames of a `knn`, with a `ranking` of its descriptors."""

    def __init__(self, folds: Sequence[Diagnostics]) -> None:
        frames = Confusion(*np.sum([fold["frame_counts"] for fold in folds], axis=0).tolist())
        self.metrics = {
            "frame_recall": frames.recall,
            "frame_precision": frames.precision,
            "median_k": float(np.median([fold["k"] for fold in folds])),
            "median_descriptors": float(np.median([len(fold["chosen"]) for fold in folds])),
        }
        chosen = np.concatenate([fold["chosen"] for fold in folds])
        self.ranking = pd.DataFrame({"descriptor": NAMES})
        self.ranking["ReliefF weight"] = np.mean([fold["relevance"] for fold in folds], axis=0)
        self.ranking["folds that chose it"] = np.bincount(chosen, minlength=len(NAMES))


class ExplosivePhaseKNN(ClassicalModel):
    """Ranks descriptors by ReliefF, picks k, adds descriptors while that helps, and applies PCA.

    Args:
        variance: The share of the variance that PCA keeps.
        others_per_explosive: How many other frames are kept for each explosive one.
        patience: Forward selection ends after this many descriptors without a gain.

    Notes:
        The paper names only the families of its 79 descriptors, so these are ours, and do not equal
        MIRtoolbox's. They describe 50 ms frames, 25 ms apart, of a snippet scaled to its peak:

        - Energy (9): level, its changes from and to the neighbouring frames, crest factor, and the
          shares of 5 octave bands.
        - Spectral shape (11): centroid, spread, skewness, kurtosis, flatness, entropy, roll-off at
          85% and 95%, crest, slope, and mean MIDI number.
        - Flux (2): spectral flux, and rising log flux.
        - Timbre (30): zero crossings, brightness, roughness, irregularity, and 13 MFCCs with their
          changes.
        - Pitch (5): in Hz and as MIDI, its strength, cepstral peak, and inharmonicity.
        - Tonality (22): 12 chroma values, key, key clarity, mode, 6 tonal-centroid values, and
          harmonic change.

        Unless phases are labelled, a cough's first 50 ms are explosive. ReliefF uses 10 neighbours,
        on 200 frames of each class. k and the descriptors are chosen by the F1 of frames, over
        three folds of the training patients. The checkpoint keeps the descriptors of at most 2,000
        explosive frames and of a sample of the others, but no audio. A snippet's score pools the
        votes of the frames in its first half.
    """

    name = "knn"
    exportable = False
    decides_frames = True
    fold_summary = FrameScores
    chosen: Tensor
    projection: Tensor
    centre: Tensor
    neighbours: Tensor
    votes: Tensor
    k: Tensor

    def __init__(
        self,
        sample_rate: SampleRate = 4000,
        variance: Annotated[float, Field(gt=0, lt=1)] = 0.9,
        others_per_explosive: Positive = 8.0,
        patience: PositiveInt = 12,
    ) -> None:
        super().__init__(FrameDescriptors(sample_rate))
        self.save_hyperparameters()
        self.reserve("chosen", "projection", "centre", "neighbours", "votes", "k", "relevance")

    def _frame_labels(self, examples: Examples, features: np.ndarray) -> np.ndarray:
        labeller = Labeller(examples.rows)
        spans = (labeller.explosions(at, level) for at, level in enumerate(features[..., 0]))
        return np.stack([frames_inside(np.array(each), features.shape[1], HOP_S) for each in spans])

    def fit_arrays(self, examples: Examples, seed: int) -> None:
        rng, features = generator(seed, "knn"), examples.features().numpy()
        explosive = self._frame_labels(examples, features)
        # Other frames are drawn by loudness, since silence teaches little.
        chance = examples.weights[:, None] * np.exp(features[..., 0].astype(float) / 12)
        keys = (rng.exponential(size=chance.shape) / chance).ravel()
        by_class = [np.flatnonzero(explosive == label) for label in (True, False)]
        hits = min(len(by_class[0]), _MOST_EXPLOSIVE)
        counts = hits, max(round(hits * self.hparams["others_per_explosive"]), _INNER_FOLDS)
        at = np.concatenate(
            [each[np.argsort(keys[each])[:n]] for each, n in zip(by_class, counts, strict=True)]
        )
        snippet, frame = np.unravel_index(at, explosive.shape)
        X, y = features[snippet, frame].astype(np.float64), explosive[snippet, frame]
        mean, deviation = X.mean(0), np.maximum(X.std(0), 1e-6)
        X = (X - mean) / deviation
        relevance = relief_f(X, y, rng)
        ranking = np.argsort(-relevance)
        patients = examples.patients[snippet]
        groups = patients if len(set(patients)) >= _INNER_FOLDS else at % _INNER_FOLDS
        k, count = self._tune(X[:, ranking], y, list(GroupKFold(_INNER_FOLDS).split(X, y, groups)))
        chosen = ranking[:count]
        pca = PCA(self.hparams["variance"]).fit(X[:, chosen])
        self.keep(chosen=chosen, relevance=relevance, k=min(k, len(y)), centre=mean[chosen])
        self.keep(projection=(pca.components_ / deviation[chosen]).T)
        # Each neighbour's weight, negative for a frame that is not explosive.
        votes = np.where(y, 1, -1) * examples.weights[snippet]
        self.keep(neighbours=pca.transform(X[:, chosen]), votes=votes)

    def _tune(
        self, X: np.ndarray, y: np.ndarray, folds: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[int, int]:
        """k on all descriptors, then how many of them, by frame F1 over training patients."""

        def f1_by_k(count: int) -> dict[int, float]:
            nearest = np.zeros((len(y), max(_NEIGHBOUR_COUNTS)))
            for train, test in folds:
                pca = PCA(self.hparams["variance"]).fit(X[train, :count])
                index = NearestNeighbors(algorithm="brute").fit(pca.transform(X[train, :count]))
                most = min(nearest.shape[1], len(train))
                found = index.kneighbors(pca.transform(X[test, :count]), most, False)
                nearest[test, :most] = y[train][found]
            return {k: Confusion.of(y, nearest[:, :k].mean(1) > 0.5).f1 for k in _NEIGHBOUR_COUNTS}

        on_all = f1_by_k(X.shape[1])
        k = max(on_all, key=on_all.__getitem__)
        best, best_count = -1.0, 1
        for count in range(1, X.shape[1] + 1):
            if (f1 := f1_by_k(count)[k]) > best:
                best, best_count = f1, count
            elif count - best_count >= self.hparams["patience"]:
                break
        return k, best_count

    def _explosive(self, features: Tensor) -> Tensor:
        """Each frame's smoothed share of the vote; above one half is the majority."""
        points = (features[..., self.chosen] - self.centre) @ self.projection
        distances = (
            torch.cdist(piece, self.neighbours) for piece in points.flatten(0, 1).split(512)
        )
        nearest = torch.cat([each.topk(int(self.k), largest=False).indices for each in distances])
        votes = self.votes[nearest]
        share = votes.clamp_min(0).sum(1) / votes.abs().sum(1)
        return ((share * self.k + 0.5) / (self.k + 1)).view(points.shape[:2])

    def forward(self, features: Tensor) -> Tensor:
        """The evidence of the frames that begin in the first half, the strongest counting most."""
        return self._explosive(features[:, : features.shape[1] // 2 + 2]).logit().logsumexp(1) - 1

    def frame_probabilities(self, features: Tensor) -> tuple[Tensor, float]:
        return self._explosive(features), HOP_S

    def diagnose(self, test: Examples) -> dict[str, np.ndarray]:
        counts = np.zeros(4, np.int64)
        for first in range(0, len(test), 256):
            part = test.take(np.arange(first, min(first + 256, len(test))))
            features = part.features()
            truth = self._frame_labels(part, features.numpy())
            c = Confusion.of(truth, (self._explosive(features) > 0.5).numpy())
            counts += c.tp, c.fn, c.fp, c.tn
        kept = {name: self.get_buffer(name).numpy() for name in ("relevance", "chosen", "k")}
        bounded = Labeller(test.rows).bounded_coughs()
        return super().diagnose(test) | kept | {"frame_counts": counts, "bounded_coughs": bounded}
