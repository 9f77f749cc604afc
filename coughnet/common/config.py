"""The schema of a config. `docs/settings.md` explains each key."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    field_validator,
)

Share = Annotated[float, Field(ge=0, le=1)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
SampleRate = Annotated[int, Field(ge=4000, le=96000)]
Range = Annotated[tuple[float, float], AfterValidator(lambda ends: (min(ends), max(ends)))]
Layout = Literal["labelled", "folders", "clips", "coswara", "esc50"]

_POINT_NAMES = r"^(even|youden|generic|specificity_0\.\d+|false_per_hour_\d+(\.\d+)?)$"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Protocol(Section):
    """Which snippets train, validate and test."""

    holdout_per_class: PositiveInt | None = None
    cap_per_class: PositiveInt | None = None
    cap_per_patient: PositiveInt | None = None
    validation_fraction: Fraction = 0.1
    validation_by: Literal["snippet", "patient"] = "snippet"
    folds: Annotated[int, Field(ge=2)] | None = None
    fold_by: Literal["patient", "snippet"] = "patient"


class Training(Section):
    """Gradient descent, and what is set from the validation split afterwards."""

    start_from: Literal["shipped"] | Path | None = None
    epochs: PositiveInt = 80
    batch_size: PositiveInt = 64
    optimizer: Literal["adam", "muon"] = "adam"
    learning_rate: Positive = 0.001
    weight_decay: NonNegative = 0.0
    schedule: Literal["constant", "one-cycle", "trapezoid"] = "constant"
    label_smoothing: Fraction = 0.0
    patience: PositiveInt | None = None
    hard_negative_share: Fraction = 0.0
    calibrate: bool = False
    operating_point: Annotated[str, Field(pattern=_POINT_NAMES)] | Share = "even"


class Augment(Section):
    """How training snippets are varied. A `Share` is the part of the copies that get it."""

    copies: NonNegativeInt = 0
    shift: Share = 1.0
    speed: Annotated[float, Field(ge=0, le=0.4)] = 0.15
    level_db: NonNegative = 10.0
    colour_db: NonNegative = 6.0
    band_limit: Share = 0.4
    reverb: Share = 0.7
    rooms: Path | None = None
    noise: Share = 0.9
    snr_db: Range = (12.0, 50.0)
    backgrounds: Path | None = None
    masking: Share = 0.2
    reverse: Share = 0.0


class Crops(Section):
    """How the detector's training crops are drawn. `Augment` says how they are then varied."""

    per_epoch: PositiveInt = 6400
    cough_share: Annotated[float, Field(gt=0, lt=1)] = 0.4
    overlap: Share = 0.3
    isolate: Share = 0.2
    sound_weights: dict[str, NonNegative] = {}
    label_every: PositiveInt = 4


class Extra(Section):
    """Training-only data: a manifest, or a corpus in a layout that `prepare` knows."""

    source: Path
    layout: Layout | None = None
    label: Literal["cough", "other"] | None = None
    licences: list[str] = []
    folds: list[PositiveInt] = []
    without: list[Path] = []
    id_prefix: str = ""
    others_per_clip: PositiveInt = 3
    copies: NonNegativeInt | None = None
    weight: Positive = 1.0


class Data(Section):
    extra: list[Extra] = []

    @field_validator("extra", mode="before")
    @classmethod
    def _accept_paths(cls, value: Any) -> Any:
        entries = value if isinstance(value, list | tuple) else [] if value is None else [value]
        return [{"source": each} if isinstance(each, str | Path) else each for each in entries]


class Finetune(Section):
    """Adapting a trained model to one patient."""

    layers: Literal["all", "last", "none"] = "all"
    steps: PositiveInt = 56
    batch_size: PositiveInt = 48
    learning_rate: Positive = 0.002
    pull: Fraction = 0.01
    own_share: Annotated[float, Field(gt=0, le=1)] = 0.6
    augment: Augment = Augment(copies=16, level_db=6.0, band_limit=0.0, reverb=0.0, noise=0.0)
    guard: bool = True
    gap_s: NonNegative = 2.0


class Compute(Section):
    """Where and how the work runs."""

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: Literal["auto"] | PositiveInt = "auto"
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"
    threads: PositiveInt | None = None
    workers_per_gpu: PositiveInt = 4

    @field_validator("precision", mode="before")
    @classmethod
    def _accept_short_names(cls, value: Any) -> Any:
        return {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}.get(str(value), value)


class Config(Section):
    """All the settings of a run.

    Attributes:
        model: The model's `name`, and the arguments of its constructor.
        sweep: For `coughnet sweep`, the settings that each named run changes.
    """

    format_version: Literal[1] = 1
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    model: dict[str, Any]
    data: Data = Data()
    protocol: Protocol = Protocol()
    augment: Augment = Augment()
    crops: Crops = Crops()
    training: Training = Training()
    finetune: Finetune = Finetune()
    compute: Compute = Compute()
    sweep: dict[str, dict[str, Any]] = {}

    def recipe(self) -> dict[str, Any]:
        """The settings that shape a model, without the paths and devices of one machine."""
        values = self.model_dump(mode="json", exclude={"compute", "sweep"})
        sections = (values["augment"], values["finetune"]["augment"], values["training"])
        for section in (*values["data"]["extra"], *sections):
            for name in section.keys() & {"source", "rooms", "backgrounds", "start_from"}:
                section[name] = section[name] and Path(section[name]).name
            if "without" in section:
                section["without"] = [Path(path).name for path in section["without"]]
        return values


class Scenes(Section):
    """A design for `coughnet simulate`. Levels are relative to the coughs."""

    format_version: Literal[1] = 1
    seed: NonNegativeInt = 0
    people: PositiveInt = 10
    sessions: PositiveInt = 2
    minutes: Annotated[float, Field(gt=0, le=7 * 24 * 60)] = 2.0
    coughs: NonNegativeInt = 8
    others_per_minute: NonNegative = 8.0
    kinds_per_home: PositiveInt | None = 12
    other_level_db: Range = (-15.0, 3.0)
    snr_db: Range = (18.0, 42.0)
    reverb: bool = True
    sample_rate: SampleRate = 16000
