"""`review` and `estimate`."""

from collections.abc import Sequence
from pathlib import Path

from coughnet.commands import Result
from coughnet.common.errors import InputError, require_range
from coughnet.common.files import StrPath, as_paths, as_texts, write_csv
from coughnet.common.runs import RunFolder, read_summary

_MOST_ITEMS = 2000
_REVIEW_FILES = ("review.html", "items.csv", "strata.csv", "earlier_answers.csv")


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
            the likeliest errors in them first. The folder of `score` gives its missed and false
            coughs.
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
    """
    require_range("items", items, 1, _MOST_ITEMS)
    require_range("random_share", random_share, 0, 1)
    run = RunFolder(out, "review", _REVIEW_FILES, overwrite)

    from coughnet.report.review import write_review_page
    from coughnet.reviewing.review import make_review

    sources = Path(source), as_texts(patients), checkpoint, as_paths(answers)
    made = make_review(*sources, items, random_share, seed)
    run.start()
    for name, table in made.tables.items():
        write_csv(run.path / name, table)
    write_review_page(run.path / "review.html", made)
    asked, sounds = made.selection.items, made.pool.sounds
    uncertain = (asked["picked"] == "uncertain").sum()
    which = f"{len(asked) - uncertain} drawn at random and {uncertain} near the threshold"
    if made.pool.labelled:
        which = "the likeliest label errors first"
    elif Path(source).is_dir() and "whose" in sounds:
        unsure = [(each["whose"] == "unsure").sum() for each in (asked, sounds)]
        which += ", with {} of the {} coughs that could be either person's".format(*unsure)
    lines = [
        f"{len(asked)} sounds of {asked['patient'].nunique()} patient(s): {which}.",
        "The page holds a second of private audio for each. Guard it like the recordings.",
        f"Open in a browser: {run.path / 'review.html'}",
    ]
    return Result(run.path, run.finish(made.summary), "\n".join(lines), made.items)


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
        answers: The newest file that you saved from its page.
        out: The folder to write into.
        overwrite: Replace the run in the folder.
    """
    reviewed = read_summary(review_dir, ["review"])
    if not reviewed["random_items"]:
        raise InputError(
            f"{review_dir} has no random sample. Review a count, with a --random-share above 0."
        )
    run = RunFolder(out, "estimate", ["estimates.csv", "report.html"], overwrite)

    from coughnet.report.review import with_intervals, write_estimate_report
    from coughnet.reviewing.estimation import estimate_counts

    found = estimate_counts(Path(review_dir), reviewed, Path(answers))
    run.start()
    write_csv(run.path / "estimates.csv", found.table)
    write_estimate_report(run.path, found)
    summary = run.finish(found.summary)
    answered, unanswered = summary["answers"], summary["unanswered"]
    lines = [
        with_intervals(found.table).to_string(index=False),
        f"With 95% intervals, from {summary['random_answers']} random items. {answered} of the "
        f"{answered + unanswered} items are answered, and {unanswered} unanswered.",
        *summary["limits"][: 1 + bool(reviewed.get("unheard"))],
        f"Report: {run.path / 'report.html'}",
    ]
    return Result(run.path, summary, "\n".join(lines), found.table)
