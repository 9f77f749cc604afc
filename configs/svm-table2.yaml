# Table 2 of Chen et al.: each selector at each feature count. Run it with `coughnet sweep`,
# and add --test TEST.csv and --model.duration_s 5 to repeat the paper's design.
base: svm
sweep:
  pca: {model.selector: none}
  frog-10: {model.selector: frog, model.features: 10}
  frog-20: {model.selector: frog, model.features: 20}
  frog-30: {model.selector: frog, model.features: 30}
  frog-40: {model.selector: frog, model.features: 40}
  frog-50: {model.selector: frog, model.features: 50}
  uve-10: {model.selector: uve, model.features: 10}
  uve-20: {model.selector: uve, model.features: 20}
  uve-30: {model.selector: uve, model.features: 30}
  uve-40: {model.selector: uve, model.features: 40}
  vip-10: {model.selector: vip, model.features: 10}
  vip-20: {model.selector: vip, model.features: 20}
  vip-30: {model.selector: vip, model.features: 30}
  vip-40: {model.selector: vip, model.features: 40}
  vip-50: {model.selector: vip, model.features: 50}
