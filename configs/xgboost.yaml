# Boosted trees on statistics of spectral descriptors and MFCCs. Needs the xgboost extra.
model:
  name: xgboost
training:
  calibrate: true
  operating_point: youden
