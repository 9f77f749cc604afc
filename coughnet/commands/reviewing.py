"""`review` and `estimate`."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from coughnet.commands import Result
from coughnet.common.errors import InputError, require_range
from coughnet.common.files import StrPath, as_paths, as_texts, read_result_table, write_csv
from coughnet.common.runs import SUMMARY, RunFolder, read_summary

if TYPE_CHECKING:
    from coughnet.reviewing.pool import ReviewPool

_MOST_ITEMS = 2000
_FEW_PER_PATIENT = 20
_EARLIER = "earlier_answers.csv"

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

    It asks about the model's least certain sounds, and about a random sample for `estimate`. The
    page holds a second of audio for each, and saves your answers as a snippet manifest. If the
    count tells the patient's coughs from a partner's, it asks above all about the unsure ones.

    Args:
        source: The folder of a `count` run, a snippet manifest with or without labels, or the
            folder or predictions.csv of another run. If the sounds have labels, the page asks about
            the likeliest errors in them first.
        out: The folder to write into.
        items: How many sounds to ask about, shared equally among the patients.
        patients: Ask about these patients alone.
        random_share: The share of the sounds that are drawn at random, for `estimate`.
        answers: Answers that you saved from earlier reviews of the same source. They are saved
            again with the new answers. Those sounds are not asked about again.
        checkpoint: For a manifest: the model.ckpt or `lopo` folder that scores it; by default
            the shipped model.
        seed: The seed of the random sample.
        overwrite: Replace the run in the folder.

    Notes:
        Half of the random sample comes from the counted sounds, a quarter from the near misses, and
        a quarter from the other rejected sounds. A near miss is within 2 of the threshold in
        log-odds. The other items come equally from above and below the threshold, and seldom from
        one half minute, so that one barking dog does not fill the page.

        Recordings with a corrected track are left out, and so is a rejected sound that cannot be
        separated from the counted coughs around it. Every clip plays at the same loudness. The
        browser keeps each review's answers apart, and "Start afresh" clears them for a second
        listener.

        The saved file has a snippet manifest's columns, with the night as `session`, and any other
        labelled rows of a reviewed manifest. To go on checking labels, review that file. It adds:

        - `reviewed`: `yes` if the label is your answer. `earlier_label` is the one that it
          replaced.
        - `suggestion` and `model_score`: what the model said. Nothing trains on these.
        - `picked`: `uncertain`, `disputed`, or the sample's `counted`, `near miss` or `rejected`.
          If the count tells a partner apart, the sample also has `whose unsure`, and `left out`
          for the coughs that went to the partner.
        - `item`: its id in the review's `items.csv`.
        - `audio_id` and `count_folder`: the audio that you heard, and the count that knows where it
          is. After you move or refile cards, count again, and the answers follow. If the whole
          study moves, keep the answers in it. A row whose file holds other audio is refused, and
          one without `audio_id` is known by its path alone.
    """
    require_range("items", items, 1, _MOST_ITEMS)
    require_range("random_share", random_share, 0, 1)
    run = RunFolder(out, "review", ["review.html", "items.csv", "strata.csv", _EARLIER], overwrite)

    from coughnet.formats.paths import audio_id_of
    from coughnet.report.review import write_review_page
    from coughnet.reviewing.answers import answer_sheet, described, read_earlier
    from coughnet.reviewing.review import cut_clips, select
    from coughnet.study.snippets import STRATA, note_asked

    pool = _pool(Path(source), as_texts(patients), checkpoint)
    earlier, answered = read_earlier(as_paths(answers), pool)
    if pool.labelled and answered:
        raise InputError("To go on checking labels, review the saved file, and drop --answers.")
    selection = select(pool, items, random_share, seed, answered)
    if not len(selection.items):
        raise InputError(f"Every sound of {source} has an answer already. Count more recordings.")
    clips, asked = cut_clips(selection.items), described(selection.items)
    sheet = answer_sheet(pool, asked, earlier)
    if "cut_from" in asked and Path(source).is_dir():
        note_asked(Path(source), asked["path"])
    run.start()
    write_csv(run.path / "items.csv", asked)
    if not pool.labelled:
        write_csv(run.path / "strata.csv", selection.strata)
    if len(known := selection.answered):
        words = [answered[sound] for sound in zip(known["path"], known["start"], strict=True)]
        table = known[["path", "start", "patient", "picked", "stands_for", "place"]]
        write_csv(run.path / _EARLIER, table.assign(answer=words))
    write_review_page(run.path / "review.html", asked, clips, sheet)
    people, sampled = pool.sounds["patient"].nunique(), int(asked["picked"].isin(STRATA).sum())
    playable = int((pool.sounds["stands_for"] > 0).sum())
    if not pool.labelled and people > 1 and items < min(_FEW_PER_PATIENT * people, playable):
        _log.warning(
            "%d items among %d patients are too few to tune a model or judge a count for any of "
            "them. Raise --items, or choose --patients.",
            *(items, people),
        )
    summary = {
        "items": len(asked),
        "random_items": sampled + len(known),
        "sounds": len(pool.sounds),
        "unheard": pool.unheard,
    }
    facts = {"has_rejected": pool.has_rejected, "known_coughs": pool.known_coughs, "seed": seed}
    facts["events_id"] = audio_id_of(Path(source, "events.csv"))
    which = (
        "the likeliest label errors first"
        if pool.labelled
        else f"{sampled} drawn at random and {len(asked) - sampled} near the threshold"
    )
    if Path(source).is_dir() and not pool.labelled and "whose" in pool.sounds:
        unsure = [(each["whose"] == "unsure").sum() for each in (selection.items, pool.sounds)]
        which += ", with {} of the {} coughs that could be either person's".format(*unsure)
    lines = [
        f"{len(asked)} of {len(pool.sounds):,} sounds, of {asked['patient'].nunique()} "
        f"patient(s): {which}.",
        "The page holds a second of private audio for each. Guard it like the recordings.",
        f"Open in a browser: {run.path / 'review.html'}",
    ]
    return Result(run.path, run.finish(summary | facts), "\n".join(lines), asked)


def _pool(source: Path, patients: list[str], checkpoint: StrPath | None) -> "ReviewPool":
    from coughnet.reviewing.manifests import PREDICTING_RUNS, PREDICTIONS, snippet_pool
    from coughnet.reviewing.pool import count_pool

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

    If the count tells the patient's coughs from a partner's, the estimate adds those of the
    patient's that were given to the partner, and takes off the partner's that were counted.

    Args:
        review_dir: The folder of a `review` run.
        answers: The answers.csv that you saved from its page.
        out: The folder to write into.
        overwrite: Replace the run in the folder.

    Notes:
        The share of coughs in each sampled group is multiplied by the size of that group. The 95%
        interval, in the columns that end in `_low` and `_high`, comes from a beta-binomial
        prediction for each group, with Jeffreys's prior. Its lower end takes unsure answers for
        other sounds, and its upper end for coughs. For `precision`, a partner's coughs are neither
        right nor wrong. `corrected` includes the coughs of corrected tracks. If the count tells a
        partner apart, it also allows for the patient's coughs that were `wrongly_left_out`, and for
        the partner's that were counted (`partner_counted`).

        A recording whose audio is missing is taken to be like the others. A count by `isa`, or a
        folder without `findings/`, keeps no rejected sounds, so it shows no missed cough.
    """
    facts = read_summary(review_dir, ["review"])
    if not facts["random_items"]:
        raise InputError(
            f"{review_dir} has no random sample. Review a count, with a --random-share above 0."
        )
    run = RunFolder(out, "estimate", ["estimates.csv", "report.html"], overwrite)

    import pandas as pd

    from coughnet.formats.paths import COUNT_FOLDER, audio_id_of
    from coughnet.report.review import with_intervals, write_estimate_report
    from coughnet.reviewing.answers import read_answers
    from coughnet.reviewing.estimation import estimates, limits

    items = read_result_table(Path(review_dir, "items.csv"), later=["stands_for"])
    items = items.assign(
        stands_for=items["stands_for"].replace(0, 1), answer=read_answers(Path(answers), items)
    )
    asked, answered = len(items), int((items["answer"] != "").sum())
    if Path(review_dir, _EARLIER).exists():
        # Only as far as the listener came, so that the sample stays random.
        earlier = read_result_table(Path(review_dir, _EARLIER), ["stands_for", "place"])
        items = pd.concat([items, earlier[earlier["place"] <= answered]])
    strata = read_result_table(Path(review_dir, "strata.csv"), ["sounds"])
    table = estimates(items, strata, facts["known_coughs"])
    caveats, notices = limits(facts["has_rejected"], facts.get("unheard", [])), []
    if answered < asked:
        notices.append(
            f"{asked - answered} of the {asked} items have no answer in {answers}. If you have "
            "answered more since, save again, and give the newest file."
        )
    if (then := facts.get("events_id")) and COUNT_FOLDER in items:
        folder = items[COUNT_FOLDER].iloc[0]
        if audio_id_of(Path(folder, "events.csv")) not in (None, then):
            notices.append(
                f"{folder} has changed since this review, whose figures are for the count as it "
                "was. For the present one, review it again with --answers."
            )
    for notice in notices:
        _log.warning(notice)
    run.start()
    write_csv(run.path / "estimates.csv", table)
    write_estimate_report(run.path, table, notices, caveats)
    heard = int(table.filter(like="heard_").to_numpy().sum())
    lines = [
        with_intervals(table).to_string(index=False),
        f"With 95% intervals, from {heard} random items. {answered} of the {asked} items are "
        f"answered, and {asked - answered} unanswered.",
        *caveats[: 1 + bool(facts.get("unheard"))],
        f"Report: {run.path / 'report.html'}",
    ]
    summary = {"answers": answered, "unanswered": asked - answered, "random_answers": heard}
    figures = {"patients": table.to_dict("records"), "limits": caveats}
    return Result(run.path, run.finish(summary | figures), "\n".join(lines), table)
