# The generic network and its augmentation, on your manifest alone.
model:
  name: generic
protocol:
  validation_by: patient
augment:
  copies: 24
  speed: 0.25
  colour_db: 10
  reverse: 0.02
training:
  epochs: 3
  learning_rate: 0.006
  weight_decay: 0.05
  schedule: one-cycle
  label_smoothing: 0.01
  hard_negative_share: 0.1
  calibrate: true
  operating_point: 0.85  # Strict, since a whole night has far more other sounds than coughs.
finetune:
  learning_rate: 0.0004
