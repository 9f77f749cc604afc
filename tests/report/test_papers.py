import numpy as np
import pytest

import coughnet
from coughnet.models.classical import base, hmm
from coughnet.report.papers import model_section
from coughnet.training.analysis import ModelAnalysis

# Teyhouee and Osgood's Table 5: predicted states down, true states across.
TABLE_5 = np.array(
    [
        [41, 12, 0, 1, 5],
        [4, 41, 6, 0, 8],
        [0, 21, 33, 2, 10],
        [2, 4, 43, 26, 3],
        [6, 1, 63, 87, 744],
    ]
)


def test_the_papers_confusion_matrix_gives_the_papers_rates(tmp_path):
    predicted, truth = (np.repeat(at.ravel(), TABLE_5.ravel()) for at in np.indices((5, 5)))
    fold = {"states": truth, "posteriors": np.eye(5)[predicted], "youden": np.array([0.5, 0.5])}
    analysis = ModelAnalysis("hmm", [fold | {"edges_hz": np.array([2000, 4000])}])
    model_section(analysis, tmp_path)
    figures, table = analysis.metrics, analysis.tables["states.csv"]
    assert figures["state_accuracy"] == pytest.approx(0.761, abs=5e-4)
    assert list(table["sensitivity"][:5]) == pytest.approx(
        [0.77358, 0.51899, 0.22759, 0.22414, 0.9662], abs=5e-5
    )
    assert list(table["specificity"][:5]) == pytest.approx(
        [0.98378, 0.98339, 0.96758, 0.95033, 0.6005], abs=5e-5
    )
    assert list(table["tp"][5:]) == [TABLE_5[:3, :3].sum(), TABLE_5[:4, :4].sum()]
    assert (tmp_path / "state_roc.png").exists()


def test_the_page_says_what_was_sampled_and_which_truth_came_from_energy(
    cohort, tmp_path, monkeypatch
):
    monkeypatch.setattr(base, "MOST_SNIPPETS", 40)
    monkeypatch.setattr(hmm, "_DIAGNOSED_SNIPPETS", 16)
    result = coughnet.lopo(cohort, model="hmm", patients=["anna"], workers=1, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "16 of the 32 test snippets" in page and "fitted on a random 4" in page
    assert "have no labelled start and end" in page
    assert result.summary["model_figures"]["bounded_coughs_share"] == 0
