# The cohort of `coughnet demo`.
people: 6
sessions: 2
minutes: 1.5
coughs: 16
others_per_minute: 16
sample_rate: 8000
