# The recipe of the shipped weights: `detector`, trained long, with public corpora added to your
# manifest. docs/model-card.md says which they are and how the folder is laid out.
base: detector
protocol:
  validation_fraction: 0.06
augment:
  rooms: ${COUGHNET_SHARED:-../shared}/data/rooms
  backgrounds: ${COUGHNET_SHARED:-../shared}/data/noise
crops:
  per_epoch: 12800
  label_every: 6
  sound_weights: {sneezing: 10, laughing: 8, crying_baby: 4, dog: 3, snoring: 2, breathing: 2}
training:
  epochs: 42
data:
  extra:
    - source: ${COUGHNET_SHARED:-../shared}/data/coswara
      layout: coswara
      without: ["${COUGHNET_SHARED:-../shared}/data/homes/recordings.csv"]
      weight: 0.7
    - source: ${COUGHNET_SHARED:-../shared}/data/phone-coughs
      layout: clips
      label: cough
      weight: 0.7
    - source: ${COUGHNET_SHARED:-../shared}/data/esc50
      layout: esc50
      licences: [CC0, CC-BY]
      folds: [1, 2, 3]
      weight: 1.3
    - {source: "${COUGHNET_SHARED:-../shared}/data/speech", layout: clips, label: other, weight: 0.5}
    - source: ${COUGHNET_SHARED:-../shared}/data/voices/train
      layout: clips
      label: other
      id_prefix: voices-  # Its folders have language codes, which a patient's initials could equal.
      others_per_clip: 1
      weight: 0.6
    - {source: "${COUGHNET_SHARED:-../shared}/data/words", layout: clips, label: other, weight: 0.7}
    - {source: "${COUGHNET_SHARED:-../shared}/data/music/train", layout: clips, label: other, weight: 0.6}
    - {source: "${COUGHNET_SHARED:-../shared}/data/noise", layout: clips, label: other, weight: 0.3}
