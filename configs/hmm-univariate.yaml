# The paper's first experiment: total energy only.
base: hmm
model:
  multivariate: false
