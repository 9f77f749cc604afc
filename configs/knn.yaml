# Lúcio et al.: k nearest neighbours find the frames of a cough's explosive phase. The sample rate
# is that of the paper's stethoscope.
model:
  name: knn
  sample_rate: 4000
training:
  calibrate: true
  operating_point: youden
