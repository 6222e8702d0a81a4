defaults:
  - /_rqa
  - _self_

name: rqa_svm
family: rqa_svm
sigma: [0.3, 0.5, 0.7, 1, 2, 4] # chosen by inner cross-validation
cost: 1.0
