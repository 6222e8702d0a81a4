defaults:
  - /_rqa
  - _self_

name: rqa_knn
family: rqa_knn
k: [1, 3, 5, 7, 9, 15] # chosen by inner cross-validation
