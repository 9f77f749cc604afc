"""`review` and `estimate`."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from coughnet.common.errors import InputError, require_range
from coughnet.common.files import StrPath, as_paths, as_texts, write_csv
from coughnet.common.runs import SUMMARY, Result, RunFolder, read_result_table, read_summary

if TYPE_CHECKING:
    from coughnet.reviewing.pool import Pool

_MOST_ITEMS = 2000
_FEW_PER_PATIENT = 20

_log = logging.getLogger(__name__)


def review(
    source: StrPath,
    *,
    out: StrPath = "runs/review",
    items: int = 100,
    patients: Sequence[str] = (),
    random_share: float = 0.4,
    answers: Sequence[StrPath] = (),
    checkpoint: StrPath | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> Result:
    """Write a web page on which you listen to selected sounds and label them.

    It asks about the sounds that teach a model most, and about a random sample for `estimate`. The
    page holds a second of audio for each, and saves your answers as a snippet manifest.

    Args:
        source: The folder of a `count` run, a snippet manifest with or without labels, or the
            folder or predictions.csv of another run. If the sounds have labels, the page asks about
            the likeliest errors in them first.
        out: The folder to write into.
        items: How many sounds to ask about, shared equally among the patients.
        patients: Ask about these patients alone.
        random_share: The share of the sounds that are drawn at random, for `estimate`.
        answers: Answers that you saved from earlier reviews of the same source. They are saved
            again with the new answers. Those sounds are asked about again only if the random sample
            draws them.
        checkpoint: For a manifest: the model.ckpt or `lopo` folder that scores it; by default
            the shipped model.
        seed: The seed of the random sample.
        overwrite: Replace the run in the folder.
    """
    require_range("items", items, 1, _MOST_ITEMS)
    require_range("random_share", random_share, 0, 1)
    run = RunFolder(out, "review", ["review.html", "items.csv", "strata.csv"], overwrite)

    from coughnet.report.review import write_review_page
    from coughnet.reviewing.answers import answer_sheet, described, read_earlier
    from coughnet.reviewing.clips import cut_clips
    from coughnet.reviewing.selection import STRATA, select

    earlier, answered = read_earlier(as_paths(answers))
    pool = _pool(Path(source), as_texts(patients), checkpoint)
    if pool.labelled and answered:
        raise InputError("To go on checking labels, review the saved file, and drop --answers.")
    selection = select(pool, items, random_share, seed, answered)
    asked = described(selection.items)
    if not len(asked):
        raise InputError(f"Every sound of {source} has an answer already. Count more recordings.")
    sheet, clips = answer_sheet(pool, asked, earlier), cut_clips(asked)
    run.start()
    write_csv(run.path / "items.csv", asked)
    if not pool.labelled:
        write_csv(run.path / "strata.csv", selection.strata)
    write_review_page(run.path / "review.html", asked, clips, sheet)
    people, sampled = pool.sounds["patient"].nunique(), int(asked["picked"].isin(STRATA).sum())
    if (
        not pool.labelled
        and people > 1
        and items < min(_FEW_PER_PATIENT * people, len(pool.sounds))
    ):
        _log.warning(
            "%d items among %d patients are too few to tune a model or judge a count for any of "
            "them. Raise --items, or choose --patients.",
            *(items, people),
        )
    summary = {"items": len(asked), "random_items": sampled, "sounds": len(pool.sounds)}
    facts = {"has_rejected": pool.has_rejected, "known_coughs": pool.known_coughs, "seed": seed}
    which = (
        "the likeliest label errors first"
        if pool.labelled
        else f"{sampled} drawn at random and {len(asked) - sampled} near the threshold"
    )
    lines = [
        f"{len(asked)} of {len(pool.sounds):,} sounds, of {asked['patient'].nunique()} "
        f"patient(s): {which}.",
        "The page holds a second of private audio for each. Guard it like the recordings.",
        f"Open in a browser: {run.path / 'review.html'}",
    ]
    return Result(run.path, run.finish(summary | facts), "\n".join(lines), asked)


def _pool(source: Path, patients: list[str], checkpoint: StrPath | None) -> "Pool":
    from coughnet.reviewing.counts import count_pool
    from coughnet.reviewing.snippets import PREDICTING_RUNS, PREDICTIONS, snippet_pool

    if source.is_dir() and not (source / SUMMARY).exists():
        raise InputError(
            f"{source} holds no finished run. Give the --out folder of `coughnet count` or of "
            "`coughnet lopo`, or a snippet manifest."
        )
    if source.is_dir() and read_summary(source, ["count", *PREDICTING_RUNS])["kind"] == "count":
        if checkpoint is not None:
            raise InputError("A count has its own model's scores. Drop --checkpoint.")
        return count_pool(source, patients)
    return snippet_pool(source / PREDICTIONS if source.is_dir() else source, patients, checkpoint)


def estimate(
    review_dir: StrPath,
    answers: StrPath,
    *,
    out: StrPath = "runs/estimate",
    overwrite: bool = False,
) -> Result:
    """Estimate each patient's true number of coughs from your answers to a review.

    Args:
        review_dir: The folder of a `review` run.
        answers: The answers.csv that you saved from its page.
        out: The folder to write into.
        overwrite: Replace the run in the folder.
    """
    facts = read_summary(review_dir, ["review"])
    if not facts["random_items"]:
        raise InputError(
            f"{review_dir} has no random sample. Review a count, with a --random-share above 0."
        )
    run = RunFolder(out, "estimate", ["estimates.csv", "report.html"], overwrite)

    from coughnet.report.review import with_intervals, write_estimate_report
    from coughnet.reviewing.answers import read_answers
    from coughnet.reviewing.estimation import estimates, limits

    items = read_result_table(Path(review_dir, "items.csv"))
    items["answer"] = read_answers(Path(answers), items)
    strata = read_result_table(Path(review_dir, "strata.csv"), ["sounds"])
    table, caveats = estimates(items, strata, facts["known_coughs"]), limits(facts["has_rejected"])
    run.start()
    write_csv(run.path / "estimates.csv", table)
    write_estimate_report(run.path, table, caveats)
    answered = int((items["answer"] != "").sum())
    heard = int(table[["heard_counted", "heard_rejected"]].to_numpy().sum())
    lines = [
        with_intervals(table).to_string(index=False),
        f"With 95% intervals, from the {heard} random items among {answered} answers.",
        caveats[0],
        f"Report: {run.path / 'report.html'}",
    ]
    summary = {"answers": answered, "random_answers": heard, "patients": table.to_dict("records")}
    return Result(run.path, run.finish(summary | {"limits": caveats}), "\n".join(lines), table)
