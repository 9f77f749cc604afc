# On clips of 5 s, as in the paper. `coughnet prepare --duration-s 5` cuts them.
base: svm
model:
  duration_s: 5
