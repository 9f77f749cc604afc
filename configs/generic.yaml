# The recipe of checkpoints/generic.ckpt: generic-solo, with public corpora added to your manifest.
# docs/model-card.md says where they are published and how to lay out their folder.
base: generic-solo
augment:
  rooms: ${COUGHNET_SHARED:-../shared}/data/rooms
  backgrounds: ${COUGHNET_SHARED:-../shared}/data/noise
data:
  extra:
    - source: ${COUGHNET_SHARED:-../shared}/data/coswara
      layout: coswara
    - source: ${COUGHNET_SHARED:-../shared}/data/phone-coughs
      layout: clips
      label: cough
      copies: 12
    - source: ${COUGHNET_SHARED:-../shared}/data/esc50
      layout: esc50
      licences: [CC0, CC-BY]
      others_per_clip: 5
      copies: 16
    - source: ${COUGHNET_SHARED:-../shared}/data/speech
      layout: clips
      label: other
      others_per_clip: 4
      copies: 8
