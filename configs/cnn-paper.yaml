# The paper's protocol, for cohorts with hundreds of coughs per patient. The paper caps
# over-represented patients without saying where; 2,808 is its median patient's number of snippets,
# coughs and other sounds together.
base: cnn
protocol:
  holdout_per_class: 100
  cap_per_patient: 2808
