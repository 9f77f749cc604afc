# Lúcio et al.: explosive-phase frames by k nearest neighbours, at a stethoscope's sample rate.
model:
  name: knn
  sample_rate: 4000
training:
  calibrate: true
  operating_point: youden
