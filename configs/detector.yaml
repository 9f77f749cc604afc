# A small detector, trained from scratch on your manifest alone. It learns best from recordings with
# label tracks. Most cohorts do better with `pretrained`, which starts from the shipped weights.
model:
  name: detector
protocol:
  validation_by: patient
augment:
  speed: 0.35
  colour_db: 10
  band_limit: 0.3
  reverb: 0.55
  noise: 0.8
  snr_db: [8, 60]
  masking: 0.15
  gain_control: 0.2
  clipping: 0.15
  reverse: 0.02
crops:
  overlap_db: [-22, 8]
training:
  epochs: 10
  batch_size: 32
  optimizer: muon
  learning_rate: 0.004
  weight_decay: 0.05
  schedule: trapezoid
  hard_negative_share: 0.4
  operating_point: 0.8
finetune:
  steps: 40
  batch_size: 32
  learning_rate: 0.0003
