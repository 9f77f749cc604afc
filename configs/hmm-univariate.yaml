# Teyhouee and Osgood's first experiment, in which the model sees only the total energy.
base: hmm
model:
  multivariate: false
