# den Brinker's model selection: the snippets outside the hold-out are split into 10 random folds.
# Each patient is then in both training and test, so this ranks models but does not tell how one
# does on a new patient.
base: cnn-paper
protocol:
  folds: 10
  fold_by: snippet
