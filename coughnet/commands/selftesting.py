"""The `selftest` command, which compares a GPU with the CPU."""

import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from coughnet.commands import Result
from coughnet.commands.counting import count
from coughnet.commands.personalizing import finetune
from coughnet.commands.preparing import prepare
from coughnet.commands.simulating import simulate
from coughnet.commands.training import lopo
from coughnet.common.errors import InputError, listed
from coughnet.common.files import StrPath, write_csv
from coughnet.common.runs import RunFolder
from coughnet.common.settings import Settings, load_config, only_sections

if TYPE_CHECKING:
    from coughnet.training.device_checks import Check

_PEOPLE = 4
_SHOWN = ("check", "model", "difference", "agrees", "cpu_seconds", "gpu_seconds", "speed_up")


def selftest(
    *,
    out: StrPath = "runs/selftest",
    epochs: int = 10,
    workers: int | None = None,
    overwrite: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Compare this machine's GPU with its CPU, in results and speed.

    It trains, fine-tunes, scores and counts on both, with simulated audio, in a few minutes.

    Args:
        out: The folder to write into.
        epochs: The number of passes over the training data.
        workers: How many folds or recordings to run at once.
        overwrite: Replace the run in the folder.
        settings: Changes to the compute settings, by dotted key.
    """
    only_sections(settings, "compute")
    given = {"compute.accelerator": "gpu", **(settings or {}), "training.epochs": epochs}
    config, run = load_config("cnn", given), RunFolder(out, "selftest", ["checks.csv"], overwrite)

    import pandas as pd
    import torch

    from coughnet.compute.plans import plan_here
    from coughnet.models.factory import model_for
    from coughnet.training.device_checks import NETWORKS, network_checks

    if not (torch.cuda.is_available() or torch.backends.mps.is_available()):
        raise InputError(
            "selftest compares a GPU with the CPU, but torch finds no GPU here. If the machine "
            "has one, install a torch build for it."
        )
    plan = plan_here(config.compute, model_for(config))
    if (gpu := plan.compute.accelerator) == "cpu":
        raise InputError("selftest compares a GPU with the CPU. Drop compute.accelerator.")
    with tempfile.TemporaryDirectory() as name:
        folder, given = Path(name), given | {"compute.devices": 1}
        scenes = simulate(out=folder, design="demo", people=_PEOPLE).table
        assert scenes is not None
        manifest, patients = folder / "snippets.csv", list(scenes["patient"].unique())
        prepare("labelled", folder / "recordings.csv", out=manifest, others_per_clip=2)
        checks = [c for n in NETWORKS for c in network_checks(n, manifest, patients[0], gpu, given)]
        checks += _command_checks(manifest, patients[:2], gpu, epochs, workers, settings or {})
    table = pd.DataFrame(asdict(check) | {"agrees": check.agrees} for check in checks)
    table["speed_up"] = table["cpu_seconds"] / table["gpu_seconds"]
    failed = [f"{check.check} of {check.model}" for check in checks if not check.agrees]
    run.start()
    write_csv(run.path / "checks.csv", table)
    summary = {
        "simulated": True,
        **asdict(plan.facts),
        "torch": torch.__version__,
        "failed": failed,
    }
    message = (
        f"{plan.device_name} ({gpu}) agrees with the CPU in {len(checks) - len(failed)} of "
        f"{len(checks)} checks, on simulated audio.\nTable: {run.path / 'checks.csv'}"
    )
    result = Result(run.path, run.finish(summary), message, table, _SHOWN)
    if failed:
        cure = "Try --compute.precision 32-true. If it persists, use --compute.accelerator cpu."
        error = InputError(listed("The GPU's results differ from the CPU's:", failed, cure))
        error.partial = result
        raise error
    return result


def _command_checks(
    manifest: Path,
    patients: list[str],
    gpu: str,
    epochs: int,
    workers: int | None,
    settings: Settings,
) -> Iterator["Check"]:
    """Run whole commands on both devices. The times include starting their workers."""
    from coughnet.training.device_checks import AUC_TOLERANCE, Check

    folder = manifest.parent

    def folds(out: Path, given: Settings) -> float:
        return lopo(
            manifest, out=out, epochs=epochs, patients=patients, workers=workers, settings=given
        ).summary["mean_auc"]

    def tuning(out: Path, given: Settings) -> float:
        start, given = folder / "lopo-cpu", {**given, "finetune.guard": False}
        result = finetune(manifest, patient=patients[0], checkpoint=start, out=out, settings=given)
        return result.summary["auc_after"]

    def counting(out: Path, given: Settings) -> float:
        recordings = [folder / "recordings.csv"]
        return count(recordings, out=out, workers=workers, settings=given).summary["coughs"]

    commands: list[tuple[str, str, str, Callable[[Path, Settings], float], float]] = [
        ("lopo", "mean AUC", "cnn", folds, AUC_TOLERANCE),
        ("finetune", "test AUC", "cnn", tuning, AUC_TOLERANCE),
        ("count", "coughs", "shipped", counting, 1),  # One may lie right at the threshold.
    ]
    for name, metric, model, command, allowed in commands:
        values, seconds = [], []
        for device in ("cpu", gpu):
            began, given = time.perf_counter(), {**settings, "compute.accelerator": device}
            values.append(command(folder / f"{name}-{device}", given))
            seconds.append(time.perf_counter() - began)
        yield Check(f"{name} ({metric})", model, abs(values[0] - values[1]), allowed, *seconds)
