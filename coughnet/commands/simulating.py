"""`simulate` and `demo`."""

from collections.abc import Sequence
from pathlib import Path

from coughnet.commands import Result
from coughnet.commands.personalizing import finetune
from coughnet.commands.preparing import prepare
from coughnet.commands.training import lopo_folder, validate
from coughnet.common.files import StrPath, as_paths
from coughnet.common.runs import RunFolder
from coughnet.common.settings import load_config, load_scenes


def simulate(
    *,
    out: StrPath = "runs/simulate",
    design: StrPath = "homes",
    coughs: Sequence[StrPath] = (),
    others: Sequence[StrPath] = (),
    backgrounds: StrPath | None = None,
    rooms: StrPath | None = None,
    people: int | None = None,
    sessions: int | None = None,
    minutes: float | None = None,
    coughs_per_scene: int | None = None,
    others_per_minute: float | None = None,
    seed: int | None = None,
    overwrite: bool = False,
) -> Result:
    """Mix clips into long recordings in which the time of every cough is known.

    Each such recording is a scene. Any kind of sound that you do not give is synthesised.

    Args:
        out: The folder to write into.
        design: The number, length and loudness of the scenes: homes, leamy, night, demo, or your
            own YAML file.
        coughs: Snippet manifests, or folders of cough clips.
        others: Snippet manifests, or folders of clips of other sounds.
        backgrounds: A folder of steady background recordings, or one file.
        rooms: A folder of room impulse responses, or one file.
        people: The most people to simulate, each in a home of their own.
        sessions: How many scenes each person gets.
        minutes: The length of a scene, in minutes.
        coughs_per_scene: How many coughs a scene holds.
        others_per_minute: How many other sounds occur in a minute.
        seed: The seed of every random choice.
        overwrite: Replace the run in the folder.
    """
    sizes = {"people": people, "sessions": sessions, "minutes": minutes, "coughs": coughs_per_scene}
    scenes = load_scenes(design, **sizes, others_per_minute=others_per_minute, seed=seed)
    run = RunFolder(out, "simulate", ["audio", "recordings.csv"], overwrite)

    from coughnet.simulation.scenes import Palette, write_scenes

    places = (Path(place) if place else None for place in (backgrounds, rooms))
    palette = Palette.read(scenes, as_paths(coughs), as_paths(others), *places)
    run.start()
    table = write_scenes(palette, scenes, run.path)
    summary = {"simulated": True, "scenes": len(table), "design": scenes.model_dump()}
    summary |= {name: table[name].sum() for name in ("coughs", "others")}
    message = (
        f"{len(table)} simulated scene(s) of {table['patient'].nunique()} patient(s), with "
        f"{summary['coughs']:,} {'recorded' if coughs else 'synthetic'} coughs and "
        f"{summary['others']:,} {'recorded' if others else 'synthetic'} other sounds.\n"
        f"Recordings manifest: {run.path / 'recordings.csv'}"
    )
    return Result(run.path, run.finish(summary), message, table)


def demo(
    *, out: StrPath = "runs/demo", epochs: int = 30, seed: int = 0, overwrite: bool = False
) -> Result:
    """Try validation and fine-tuning on a small simulated cohort, in about a minute.

    Args:
        out: The folder to write into.
        epochs: The number of passes over the training data.
        seed: The seed of every random choice.
        overwrite: Replace the run in the folder.
    """
    config = load_config("cnn", epochs=epochs, seed=seed)
    run = RunFolder(out, "demo", ["cohort", "lopo", "finetune"], overwrite)
    run.start()
    cohort = run.path / "cohort"
    manifest = cohort / "snippets.csv"
    simulate(out=cohort, design="demo", seed=seed)
    prepare("labelled", cohort / "recordings.csv", out=manifest, others_per_clip=2, seed=seed)
    study = validate(manifest, config, lopo_folder(run.path / "lopo", False), simulated=True)
    assert study.table is not None and study.out is not None
    patient = study.table["patient"][0]
    tuned = finetune(
        manifest, patient=patient, checkpoint=study.out, out=run.path / "finetune", seed=seed
    )
    summary = {"simulated": True, "lopo": study.summary, "finetune": tuned.summary}
    lines = [
        "The audio is simulated: the results show that coughnet works, not how good a model is.",
        tuned.message,
        study.message,
    ]
    return Result(run.path, run.finish(summary), "\n".join(lines), study.table)
