# What each part of the generic recipe gives, with fewer copies and two folds. Run it with `sweep`.
base: generic
protocol: {folds: 2}
training: {epochs: 3}
augment: {copies: 4}
data:
  extra:
    - {source: "${COUGHNET_SHARED:-../shared}/data/coswara", layout: coswara}
    - {source: "${COUGHNET_SHARED:-../shared}/data/phone-coughs", layout: clips, label: cough}
    - {source: "${COUGHNET_SHARED:-../shared}/data/speech", layout: clips, label: other}
    - {source: "${COUGHNET_SHARED:-../shared}/data/esc50", layout: esc50, licences: [CC0, CC-BY]}
sweep:
  all-parts: {}
  no-mining: {training.hard_negative_share: 0}
  no-augmentation: {augment.copies: 0, training.epochs: 15}
  no-public-corpora: {data.extra: [], augment.copies: 48}
  paper-cnn: {model.name: cnn}
