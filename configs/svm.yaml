# Chen et al.: 36 MFCCs, PCA to 95% of the variance, 20 features by UVE, and a linear SVM.
model:
  name: svm
  selector: uve
  features: 20
training:
  calibrate: true
  operating_point: youden
