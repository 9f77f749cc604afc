"""The schema of a config. `docs/settings.md` is generated from these docstrings."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator

PositiveInt = Annotated[int, Field(gt=0)]
NonNegativeInt = Annotated[int, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
SampleRate = Annotated[int, Field(ge=4000, le=96000)]
Range = Annotated[tuple[float, float], AfterValidator(lambda ends: (min(ends), max(ends)))]
Layout = Literal["labelled", "folders", "clips", "coswara", "esc50"]

_POINT_NAMES = r"^(even|youden|generic|specificity_0\.\d+|false_per_hour_\d+(\.\d+)?)$"


class Section(BaseModel):
    """A part of a config. It cannot be changed, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def differences(self, other: "Section") -> list[str]:
        """The keys whose values differ from those of `other`."""
        return [key for key, value in self if value != getattr(other, key)]


class Protocol(Section):
    """Which snippets train, validate and test.

    Attributes:
        holdout_per_class: Keep this many coughs, and as many other sounds, of each patient out of
            all training. A left-out patient is then tested on these alone.
        cap_per_class: Train on at most this many coughs, and as many other sounds, of each patient.
        cap_per_patient: Train on at most this many snippets of each patient, both classes together.
            They are drawn at random, so each class keeps about its share.
        validation_fraction: The share of the training data that is kept aside for early stopping,
            calibration and thresholds.
        validation_by: `patient` keeps whole patients aside instead of snippets. They come from each
            manifest that has enough patients, which is 10 at the default fraction. If none has,
            snippets are used.
        folds: Make this many folds, instead of one per patient. `--folds` sets it too.
        fold_by: `snippet` assigns snippets to the folds at random. Each patient is then in both
            training and test, so use it only to choose between models.
    """

    holdout_per_class: PositiveInt | None = None
    cap_per_class: PositiveInt | None = None
    cap_per_patient: PositiveInt | None = None
    validation_fraction: Fraction = 0.1
    validation_by: Literal["snippet", "patient"] = "snippet"
    folds: Annotated[int, Field(ge=2)] | None = None
    fold_by: Literal["patient", "snippet"] = "patient"


class Training(Section):
    """Gradient descent, and what is set from the validation split afterwards.

    The classical models use only `calibrate` and `operating_point`.

    Attributes:
        start_from: The path of a checkpoint whose network and weights to start from, `shipped` for
            the shipped model, or the name of another shipped file, such as `detector-1`.
        guard: If `train` leaves a frame detector that counts the validation recordings worse than
            the one it started from, keep that one as model.ckpt.
        epochs: The number of passes over the training data. `--epochs` sets it too.
        batch_size: The number of examples in each training step, over all devices together.
        optimizer: `adam`, or `muon`, which trains the detector in fewer steps.
        learning_rate: The highest learning rate that the schedule reaches.
        weight_decay: Decoupled weight decay, as in AdamW.
        schedule: How the learning rate changes: `constant`, `one-cycle`, or `trapezoid` (a short
            rise, a plateau, and a long fall to zero).
        label_smoothing: Moves the training targets from 0 and 1 toward 0.5, to discourage
            overconfidence. Frame detectors do not use it.
        patience: Stop after this many epochs without a lower validation loss, and keep the best
            epoch's weights.
        hard_negative_share: Trains more often on the other sounds that the model takes for coughs.
            At 0.1, each epoch after the first leaves out the tenth of the other sounds that scored
            lowest, and repeats high-scoring ones in their place. A frame detector draws this share
            of its other sounds by how high they scored.
        calibrate: Rescale the scores to probabilities on the validation split (Platt scaling). This
            needs at least 5 snippets of each class there.
        operating_point: The checkpoint's default threshold: `even`, `youden`, a name like
            `specificity_0.99`, or a number from 0 to 1. The name `generic` keeps the threshold of
            the `start_from` checkpoint. A frame detector also takes one like `false_per_hour_2`.
    """

    start_from: Literal["shipped"] | Path | None = None
    guard: bool = True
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
    """How training audio is varied, as if it came from other rooms and microphones.

    A snippet model gets `copies` of each training snippet, whose features are cached, and a frame
    detector gets fresh crops for every batch. A share is a part of those copies or crops. If you
    set a key that cannot act, a warning says why. A copy is made from its snippet and the 0.8 s on
    either side, and trains only in folds where that snippet does. A snippet within 0.8 s of a
    validation or test snippet gets no copies.

    Attributes:
        copies: The number of copies of each training snippet. 0 turns augmentation off, except for
            frame detectors.
        shift: The share in which the sound's onset is moved to a random place in the crop, or in
            the snippet's first half.
        speed: The largest change of speed; 0.15 is up to 15% faster or slower.
        level_db: The largest change of level, up or down. No sound is turned up past full scale.
        colour_db: Imitates other microphones with a smooth random frequency response, which varies
            by about this many dB.
        band_limit: The share that get a high-pass filter. Independently, the same share get a
            low-pass filter.
        reverb: The share that get a room's reverberation.
        rooms: A folder of room impulse responses, used as well as synthetic ones.
        noise: The share that get background noise.
        snr_db: The range of how many dB that background lies under the sound.
        backgrounds: A folder of background recordings, used as well as synthetic noise. Do not use
            recordings from your patients' homes, since they would stay in training when that
            patient is left out.
        masking: The share in which a moment is muted. Independently, the same share have a
            frequency band turned down.
        muffle: The share of sounds, backgrounds included, that are heard as if through a pillow: a
            low-pass at 400 to 2,000 Hz, with 6 to 15 dB an octave, at unchanged power.
        gain_control: The share that pass a recorder's automatic gain or compressor, which lifts
            quiet moments by up to 45 dB, and recovers from a loud one within 0.05 to 1 s.
        clipping: The share that are clipped at 15% to 70% of their peak, as close to a microphone.
        reverse: The share that are played backwards and labelled as other sounds. This keeps the
            model from recognising a corpus of only coughs by its recording quality.
    """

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
    muffle: Share = 0.0
    gain_control: Share = 0.0
    clipping: Share = 0.0
    reverse: Share = 0.0


class Crops(Section):
    """How a frame detector's training crops are drawn. A crop is 2.58 s of audio.

    Attributes:
        per_epoch: The number of crops in an epoch.
        cough_share: The share of crops that are cut around a cough.
        overlap: The share of crops that get a second sound mixed in.
        overlap_db: The range of that sound's level, relative to the first. Above 0 it is the louder
            one, as talk can be over a quiet cough.
        isolate: The share of crops in which the audio around the sound is muted, so that the model
            also learns lone coughs.
        sound_weights: Draws some kinds of sound more often, by the manifest's `sound` column.
            `{sneezing: 10}` gives sneezes ten times the weight.
        label_every: In clips that hold coughs but have no labelled onsets, the model labels the
            onsets itself. It does so again after this many epochs.
    """

    per_epoch: PositiveInt = 6400
    cough_share: Annotated[float, Field(gt=0, lt=1)] = 0.4
    overlap: Share = 0.3
    overlap_db: Range = (-28.0, 0.0)
    isolate: Share = 0.2
    sound_weights: dict[str, NonNegative] = {}
    label_every: PositiveInt = 4


class Extra(Section):
    """One source of training-only data: a manifest, or a corpus in a layout that `prepare` knows.

    Attributes:
        source: The path of a manifest, or of a corpus's folder if `layout` is given.
        layout: How the corpus is laid out, as for `prepare`.
        label: The class of all its clips, as for `prepare`.
        licences: Use only the clips with these licences.
        folds: Use only these folds of ESC-50.
        without: Manifests whose patients are dropped from this source.
        id_prefix: Text to put before each patient id of this source, so that a stranger is not
            mistaken for one of your patients with the same id.
        others_per_clip: How many snippets of other sounds to cut from each clip.
        copies: Replaces `augment.copies` for this source.
        weight: Multiplies how often a frame detector draws from this source. At the default of 1,
            each source is drawn in proportion to the square root of its size.
    """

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
    """Data that is used for training only.

    Attributes:
        extra: A list, to which `--extra` adds. Each entry is the path of a manifest, or has the
            keys of the next section.
    """

    extra: list[Extra] = []

    @field_validator("extra", mode="before")
    @classmethod
    def _accept_paths(cls, value: Any) -> Any:
        entries = value if isinstance(value, list | tuple) else [] if value is None else [value]
        return [{"source": each} if isinstance(each, str | Path) else each for each in entries]


class Finetune(Section):
    """How `finetune` and `personalize` adapt a model to one patient.

    Attributes:
        layers: Which layers to train: `all`, `last`, or `none` to set only the patient's own
            thresholds.
        steps: The number of training steps (Adam, with a one-cycle schedule). It does not grow with
            the data, so raise it for hundreds of coughs.
        batch_size: The number of examples in each step.
        learning_rate: The highest learning rate that the schedule reaches.
        pull: After each step, the weights move this share of the way back to the unadapted ones.
        own_share: The share of the training examples that are the patient's own. The rest come from
            the manifest's other patients.
        augment: Takes the keys of `augment`. By default it adds no rooms, noise or filters, since
            the home stays the same. It makes fewer copies of each snippet once there are 1,000 in
            all, or more than the steps could use.
        guard: Keep the unadapted model unless a check on the adaptation data shows that fine-tuning
            helps.
        gap_s: A snippet within this many seconds of a test snippet is not adapted on.
    """

    layers: Literal["all", "last", "none"] = "all"
    steps: PositiveInt = 56
    batch_size: PositiveInt = 48
    learning_rate: Positive = 0.002
    pull: Fraction = 0.01
    own_share: Annotated[float, Field(gt=0, le=1)] = 0.6
    augment: Augment = Augment(copies=16, level_db=6.0, band_limit=0.0, reverb=0.0, noise=0.0)
    guard: bool = True
    gap_s: NonNegative = 2.0


ON_CPU = {"accelerator": "cpu", "devices": 1, "precision": "32-true"}
"""The `compute` settings of work that can only run on one CPU, in float32."""


class Compute(Section):
    """Where and how the work runs.

    Attributes:
        accelerator: `auto` takes an NVIDIA GPU (`cuda`) if there is one, then an Apple GPU (`mps`),
            then the `cpu`. You can also name one of these, or `gpu`. Only networks use a GPU.
        devices: How many devices to use. `auto` means one for `train`, and all GPUs for folds and
            counts. With a number above 1, `train` shares each batch among the devices (DDP).
        precision: The number format in training: `32-true`, `bf16-mixed` or `16-mixed`, which on a
            CPU means `bf16-mixed`. `auto` takes `bf16-mixed` where the hardware has it, but on a
            GPU only for a network of over a million parameters that is not recurrent. Otherwise it
            takes `32-true`. Scores are always computed in float32.
        threads: The CPU threads of each process. By default a fold, a fine-tune or a count gets
            one, and `train` gets all.
        workers_per_gpu: How many folds, patients or recordings share one GPU. `auto` means four, or
            one for a network of over a million parameters.
    """

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: Literal["auto"] | PositiveInt = "auto"
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"
    threads: PositiveInt | None = None
    workers_per_gpu: Literal["auto"] | PositiveInt = "auto"

    @field_validator("precision", mode="before")
    @classmethod
    def _accept_short_names(cls, value: Any) -> Any:
        return {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}.get(str(value), value)


class Config(Section):
    """All the settings of a run.

    Attributes:
        format_version: The version of the config format.
        seed: The seed of every random choice. `--seed` sets it too.
        model: The model's `name`, and the arguments of its constructor.
        sweep: For `coughnet sweep`: the name of each run, with the keys that it changes, as in
            `narrow: {model.channels: [32, 16]}`.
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
        """The settings that shape a model: all but `compute` and `sweep`, with bare file names."""
        values = self.model_dump(mode="json", exclude={"compute", "sweep"})
        sections = (values["augment"], values["finetune"]["augment"], values["training"])
        for section in (*values["data"]["extra"], *sections):
            for key in section.keys() & {"source", "rooms", "backgrounds", "start_from"}:
                section[key] = section[key] and Path(section[key]).name
            if "without" in section:
                section["without"] = [Path(path).name for path in section["without"]]
        return values


def default_config(name: str) -> Config:
    """The defaults for a model built without a config, with the seed of `pl.seed_everything`."""
    return Config(model={"name": name}, seed=int(os.environ.get("PL_GLOBAL_SEED") or 0))


class Scenes(Section):
    """A design for `coughnet simulate`. Levels are relative to the coughs.

    Attributes:
        format_version: The version of the format.
        seed: The seed of every random choice.
        people: The number of people.
        sessions: The number of scenes for each person.
        minutes: The length of a scene.
        coughs: The number of coughs in a scene.
        others_per_minute: How often another sound occurs.
        kinds_per_home: How many kinds of other sound a home has; null for all.
        other_level_db: The range of the other sounds' level.
        snr_db: The range of how far the background lies under the coughs.
        reverb: Whether the sounds get a room's reverberation.
        sample_rate: The sample rate of the scenes, in Hz.
    """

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
