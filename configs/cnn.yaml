# The network and training of den Brinker et al. Every snippet of the left-out patient is scored,
# which suits small cohorts; cnn-paper has the paper's hold-out.
model:
  name: cnn
  dropout: 0.3
training:
  epochs: 80
  batch_size: 64
  learning_rate: 0.001
  patience: null
protocol:
  validation_fraction: 0.1
