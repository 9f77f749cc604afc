"""Learn whose coughs are whose in one home, and measure how well that works."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from coughnet.audio.decode import AudioError
from coughnet.audio.stream import stream
from coughnet.audio.windows import windows
from coughnet.common.config import Augment
from coughnet.common.hashing import generator
from coughnet.corpora.references import read_reference
from coughnet.data.audio import Clips, cuts
from coughnet.data.augment import Augmenter
from coughnet.data.cohort import by_file
from coughnet.data.sources import Source
from coughnet.detection.attribution import RATE
from coughnet.formats.manifest import read_manifest
from coughnet.formats.recordings import Recording
from coughnet.metrics.events import BOUT_PAUSE_S
from coughnet.models import speakers
from coughnet.models.speakers import ONSET_WITHIN_S, Speakers, cough_at, onset_between
from coughnet.personalization.rounds import as_recorded

KEPT = "kept"

_LEAST_COUGHS = 6
_MOST_COUGHS, _MOST_FOLDS = 200, 12
_LEAST_ACCURACY, _MOST_CHANCE = 0.65, 0.05
_MARGIN_S, _JITTER_S, _COPIES = 0.4, 0.02, 24
# The room stays the same, but people turn over, and cough under the covers.
_VARIED = Augment(
    speed=0.03,
    colour_db=8,
    band_limit=0.2,
    reverb=0,
    noise=0.5,
    snr_db=(15, 40),
    masking=0,
    muffle=0.5,
)
_COLUMNS = ["file", "session", "start", "within_s", "partner"]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Attribution:
    """What came of trying to tell the two people apart.

    Attributes:
        outcome: `learnt`, `KEPT` from the starting checkpoint, or why no cough will be attributed.
        accuracy: The mean of the two people's shares of coughs that went to the right one, each
            judged by a fit without its bout or session, as `split_by` says.
        uses_test_side: Whether test data was learnt from, since the rest had too few coughs.
        speakers: The fitted `Speakers`, as the card stores it; empty if nothing is attributed.
    """

    outcome: str
    patient_coughs: int
    partner_coughs: int
    accuracy: float = float("nan")
    split_by: str = ""
    uses_test_side: bool = False
    speakers: dict[str, Any] = field(default_factory=dict)


def labelled_coughs(source: Source, patient: str) -> pd.DataFrame:
    """A row for each cough in this patient's home. Its onset lies `within_s` after its `start`."""

    def of_track(each: Recording, sides: list[bool]) -> Iterator[tuple]:
        track, file = read_reference(each), str(each.file)
        for side in sides:
            for cough in track.partner if side else track.coughs:
                yield file, each.session, cough.start - ONSET_WITHIN_S, 2 * ONSET_WITHIN_S, side

    found: list[tuple] = []
    for each in source.recordings:
        if each.patient == patient and each.labels:
            found += of_track(each, [False, True])
    if not source.recordings:
        rows = source.cohort.rows[source.cohort.rows["patient"] == patient]
        found += [(r.file, r.session, r.start, 0.5, False) for r in rows.itertuples() if r.label]
        if source.cohort.partner_coughs:
            theirs = read_manifest(source.cohort.path).partner.query("patient == @patient")
            found += [(str(r.file), r.session, r.start, 0.5, True) for r in theirs.itertuples()]
        # `prepare` lists no partner's cough, but names the label files that have them.
        for row in rows[rows["phases"] != ""].drop_duplicates("file").itertuples():
            if Path(row.phases).is_file():
                each = Recording(Path(row.file), "", patient, row.session, Path(row.phases))
                found += of_track(each, [True])
    return pd.DataFrame(found, columns=_COLUMNS).astype({"file": object, "partner": bool})


def on_test_side(coughs: pd.DataFrame, rows: pd.DataFrame, test: np.ndarray) -> np.ndarray:
    """Which coughs are test data: as the nearest snippet in the file is, or else the session."""
    tested = np.isin(np.arange(len(rows)), test)
    sides = coughs["session"].isin(set(rows["session"][tested]) - set(rows["session"][~tested]))
    sides, own = sides.to_numpy(copy=True), {f.resolve(): at for f, at in by_file(rows)}
    for file, at in by_file(coughs):
        if (snippets := own.get(file.resolve())) is not None:
            gaps = coughs["start"].to_numpy()[at, None] - rows["start"].to_numpy()[snippets]
            sides[at] = tested[snippets[np.abs(gaps).argmin(1)]]
    return sides


def attribute(coughs: pd.DataFrame, seed: int) -> Attribution:
    """Learn whose coughs are whose from `labelled_coughs`, unless cross-validation fails."""
    from scipy.stats import mannwhitneyu

    coughs = coughs.sample(frac=1, random_state=seed).groupby("partner").head(_MOST_COUGHS)
    coughs, timbres = _timbres_at_onsets(coughs.sort_values(_COLUMNS[:3], ignore_index=True), seed)
    partner = coughs["partner"].to_numpy()
    counts = int((~partner).sum()), int(partner.sum())
    if min(counts) < _LEAST_COUGHS:
        return Attribution(f"it takes {_LEAST_COUGHS} labelled coughs of each", *counts)
    split_by, folds = _folds(coughs)
    if folds is None:
        return Attribution("testing it takes coughs of two bouts from each", *counts)

    def fitted(rows: np.ndarray) -> Speakers:
        return Speakers.fitted(np.concatenate(timbres[rows]), partner[rows].repeat(1 + _COPIES))

    scores = np.empty(timbres.shape[:2])
    for fold in np.unique(folds):
        scores[folds == fold] = fitted(folds != fold).scores(timbres[folds == fold])
    own, theirs = scores[~partner], scores[partner]
    accuracy = float((own[:, 0] < 0).mean() + (theirs[:, 0] > 0).mean()) / 2
    chance = mannwhitneyu(own.mean(1), theirs.mean(1), alternative="less").pvalue
    if not (accuracy >= _LEAST_ACCURACY and chance < _MOST_CHANCE):
        return Attribution("that is little better than chance", *counts, accuracy, split_by)
    # The held-out scores of each person are taken as normal, which makes them log-odds.
    slope = 2 * (theirs.mean() - own.mean()) / (own.var() + theirs.var() + 1e-6)
    learnt = fitted(np.ones(len(coughs), bool)).scaled(float(slope))
    return Attribution("learnt", *counts, accuracy, split_by, speakers=asdict(learnt))


def _timbres_at_onsets(coughs: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct coughs with `start` at their onsets, and the timbres of each and its copies."""
    augmenter, rng = Augmenter(_VARIED, RATE, speakers.SAMPLES), generator(seed, "speakers")
    onsets, timbres = pd.Series(np.nan, coughs.index), {}
    for file, at in by_file(coughs):
        starts = coughs["start"].to_numpy()[at] - _MARGIN_S
        contexts = windows(
            stream(file, RATE), np.rint(starts * RATE).astype(int).tolist(), 2 * RATE
        )
        try:
            for row, start, context in zip(at, starts, contexts, strict=True):
                onset = onset_between(context, _MARGIN_S, _MARGIN_S + coughs["within_s"][row])
                at_s = speakers.LEAD_S + rng.uniform(-_JITTER_S, _JITTER_S, _COPIES)
                sounds = cuts(np.zeros(_COPIES, int), anchor_s=onset, at_s=at_s)
                copies = augmenter(Clips([context]), sounds, rng)[0]
                timbres[row] = speakers.timbres(torch.cat([cough_at(context, onset), copies]))
                onsets[row] = round(start + onset, 1)
        except AudioError as error:
            _log.warning("Going on without the partner's coughs in this file: %s", error)
    heard = coughs.assign(start=onsets).dropna(subset="start").drop_duplicates(["file", "start"])
    return heard.reset_index(drop=True), np.array([timbres[row] for row in heard.index])


def _folds(coughs: pd.DataFrame) -> tuple[str, np.ndarray | None]:
    """Each cough's fold: by session, or else by bout; None unless every fit hears both people."""
    placed = as_recorded(coughs.assign(recording=pd.factorize(coughs["file"])[0]))
    placed = placed.sort_values(["recording", "start"])
    apart = (placed["start"].diff() > BOUT_PAUSE_S) | (placed["recording"].diff() != 0)
    for split_by, groups in (("session", coughs["session"]), ("bout", apart.cumsum().sort_index())):
        for most in (_MOST_FOLDS, len(coughs)):
            folds = pd.factorize(groups)[0] % most
            if pd.Series(folds).groupby(coughs["partner"]).nunique().min() > 1:
                return split_by, folds
    return "", None
