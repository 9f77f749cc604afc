# The paper's model selection: 10 random folds outside the hold-out. A patient sits on both sides
# of such a fold, so it ranks models but does not tell how one does on a new patient.
base: cnn-paper
protocol:
  folds: 10
  fold_by: snippet
