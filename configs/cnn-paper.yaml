# den Brinker's protocol, for cohorts with hundreds of coughs per patient. The paper limits how many
# snippets one patient gives, but does not say to what number. 2,808 is the number of snippets of its
# median patient, coughs and other sounds together.
base: cnn
protocol:
  holdout_per_class: 100
  cap_per_patient: 2808
