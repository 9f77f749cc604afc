# den Brinker's search over topologies and activations, in the paper's 10 random folds. Run it with
# `coughnet sweep`. The paper does not list what it tried, so these vary one thing each.
base: cnn-selection
sweep:
  paper: {}
  one-layer: {model.channels: [64]}
  three-layers: {model.channels: [64, 32, 32]}
  narrow: {model.channels: [32, 16]}
  wide: {model.channels: [128, 64]}
  kernel-5: {model.kernel: 5}
  leaky-relu: {model.activation: leaky_relu}
  elu: {model.activation: elu}
  tanh: {model.activation: tanh}
