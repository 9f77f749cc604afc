# Teyhouee and Osgood: a hidden Markov model with five states, on the energy in three bands.
model:
  name: hmm
  multivariate: true
  sample_rate: native  # The lowest rate among the recordings, up to 44.1 kHz.
training:
  calibrate: true
  operating_point: youden
