format_version: 1
seed: 0
model:
  name: cnn
  dropout: 0.3
  fast: true
data:
  extra: []
protocol:
  holdout_per_class: null
  cap_per_class: null
  validation_fraction: 0.1
  validation_by: snippet
  folds: null
  fold_by: patient
augment:
  copies: 0
  shift: 1.0
  speed: 0.15
  level_db: 10.0
  colour_db: 6.0
  band_limit: 0.4
  reverb: 0.7
  rooms: null
  noise: 0.9
  snr_db:
  - 12.0
  - 50.0
  backgrounds: null
  masking: 0.2
  reverse: 0.0
training:
  epochs: 30
  batch_size: 64
  learning_rate: 0.001
  weight_decay: 0.0
  schedule: constant
  label_smoothing: 0.0
  patience: null
  hard_negative_share: 0.0
  calibrate: false
  operating_point: even
finetune:
  layers: all
  steps: 10
  batch_size: 48
  learning_rate: 0.002
  pull: 0.01
  own_share: 0.6
  augment:
    copies: 2
    shift: 1.0
    speed: 0.15
    level_db: 6.0
    colour_db: 6.0
    band_limit: 0.0
    reverb: 0.0
    rooms: null
    noise: 0.0
    snr_db:
    - 12.0
    - 50.0
    backgrounds: null
    masking: 0.2
    reverse: 0.0
  guard: true
  gap_s: 2.0
compute:
  accelerator: auto
  devices: auto
  precision: auto
  threads: null
  workers_per_gpu: 4
