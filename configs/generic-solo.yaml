# The generic network and its augmentation, on your manifest alone.
model:
  name: generic
protocol:
  validation_by: patient
augment:
  copies: 24
  reverse: 0.08
training:
  epochs: 5
  learning_rate: 0.004
  weight_decay: 0.05
  schedule: one-cycle
  label_smoothing: 0.01
  hard_negative_share: 0.25
  calibrate: true
  operating_point: 0.85  # For counting, where false coughs cost more than in a test set.
finetune:
  learning_rate: 0.0004
