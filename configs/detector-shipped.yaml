# The recipe of the shipped weights: a larger `detector` from random weights, with spontaneous
# coughs, vocal bursts and other public corpora added to your manifest.
# docs/model-card.md says which, and how they are laid out.
base: detector
model:
  name: detector
  bands: 40
  window_s: 0.032
  contrast: true
  channels: [32, 48]
  band_strides: [4, 2]
  width: 128
  dilations: [1, 2, 4, 8, 16, 1, 2]
protocol:
  validation_fraction: 0.06
augment:
  muffle: 0.35
  reverb: 0.75
  snr_db: [2, 60]
  gain_control: 0.3
  rooms: ${COUGHNET_SHARED:-../shared}/data/rooms
  backgrounds: ${COUGHNET_SHARED:-../shared}/data/noise
crops:
  per_epoch: 12800
  label_every: 5
  overlap: 0.45
  sound_weights: {sneezing: 10, laughing: 8, crying_baby: 8, dog: 3, snoring: 2, breathing: 2}
training:
  epochs: 56
  batch_size: 64
  operating_point: 0.7  # Chosen on the development part; see docs/figures.md.
data:
  extra:
    - source: ${COUGHNET_SHARED:-../shared}/data/meetings/train.csv
      id_prefix: meetings-
      weight: 1.5
    - source: ${COUGHNET_SHARED:-../shared}/data/bursts/train
      layout: clips
      label: other
      id_prefix: bursts-
      weight: 2.0
    - source: ${COUGHNET_SHARED:-../shared}/data/coswara
      layout: coswara
      without: ["${COUGHNET_SHARED:-../shared}/data/homes/recordings.csv"]
      weight: 1.0
    - source: ${COUGHNET_SHARED:-../shared}/data/phone-coughs
      layout: clips
      label: cough
      weight: 1.2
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
      weight: 1.2
    - {source: "${COUGHNET_SHARED:-../shared}/data/words", layout: clips, label: other, weight: 0.7}
    - {source: "${COUGHNET_SHARED:-../shared}/data/music/train", layout: clips, label: other, weight: 0.5}
    - {source: "${COUGHNET_SHARED:-../shared}/data/noise", layout: clips, label: other, weight: 0.3}
    # A source for each kind, so that it has its own weight and its own part for validation.
    - &confusable
      source: ${COUGHNET_SHARED:-../shared}/data/confusables/train/home
      layout: clips
      label: other
      id_prefix: confusable-
      weight: 0.5
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/bang", weight: 0.4}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/dishes", weight: 0.2}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/door", weight: 0.3}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/footstep", weight: 0.2}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/handling", weight: 0.2}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/dog", weight: 0.5}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/grunt", weight: 0.9}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/interjection", weight: 0.7}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/laugh", weight: 1.2}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/gasp", weight: 0.7}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/scream", weight: 0.5}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/sniff", weight: 0.5}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/sneeze", weight: 1.2}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/burp", weight: 0.5}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/hiccup", weight: 0.5}
    - {<<: *confusable, source: "${COUGHNET_SHARED:-../shared}/data/confusables/train/yawn", weight: 0.5}
