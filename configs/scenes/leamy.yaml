# Leamy et al.: ten 10-minute scenes with 20 coughs of one person each. The paper gives neither
# the number nor the level of the other sounds; these assume a microphone near the patient.
people: 10
sessions: 1
minutes: 10
coughs: 20
others_per_minute: 2
kinds_per_home: null
other_level_db: [-15, 0]
snr_db: [20, 35]
reverb: false
sample_rate: 44100
