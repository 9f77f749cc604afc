# On clips of 5 s, as in the paper.
base: svm
model:
  duration_s: 5
