# Go on training the shipped detector on your manifest. It needs no other data.
# `--training.start_from FILE` starts from another network's checkpoint instead.
base: detector
crops:
  per_epoch: 1600
training:
  start_from: shipped
  epochs: 2
  optimizer: adam
  learning_rate: 0.0004
  weight_decay: 0
  operating_point: generic
