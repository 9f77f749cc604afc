# The paper's protocol, for cohorts with hundreds of coughs per patient. The paper caps
# over-represented patients without saying where; this cap is its median patient's snippet count.
base: cnn
protocol:
  holdout_per_class: 100
  cap_per_class: 2808
