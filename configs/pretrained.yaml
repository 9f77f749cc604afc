# Go on training the shipped detector on your manifest. It needs no other data.
# `--training.start_from FILE` starts from another network's checkpoint instead.
base: detector
# As harsh as for the shipped weights, which would otherwise forget muffled and distant coughs.
augment:
  muffle: 0.35
  reverb: 0.75
  snr_db: [2, 60]
crops:
  per_epoch: 1600
  cough_share: 0.6  # With fewer, or with hard negatives, all scores sink under the kept threshold.
training:
  start_from: shipped
  epochs: 2
  optimizer: adam
  learning_rate: 0.0001  # At 0.0004, a few dozen coughs of one kind cost it other kinds.
  weight_decay: 0
  hard_negative_share: 0
  operating_point: generic
