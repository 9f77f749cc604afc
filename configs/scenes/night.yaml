# Eight hours with ordinary household activity: a sound a minute.
people: 1
sessions: 1
minutes: 480
coughs: 100
others_per_minute: 1
kinds_per_home: null
other_level_db: [-20, 3]
snr_db: [25, 35]
