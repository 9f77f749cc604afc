# The svm on clips of 5 s, as in Chen et al. `coughnet prepare --duration-s 5` cuts them.
base: svm
model:
  duration_s: 5
