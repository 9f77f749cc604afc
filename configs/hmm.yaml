# Teyhouee and Osgood: five states observed through three energy bands.
model:
  name: hmm
  multivariate: true
  sample_rate: native  # The lowest rate among the recordings, up to 44.1 kHz.
training:
  calibrate: true
  operating_point: youden
