# A small cohort in busy homes: two short nights each.
people: 10
sessions: 2
minutes: 2
coughs: 8
others_per_minute: 8
