defaults:
  - kfold
  - _self_

scheme: auto # kfold; or, for a corpus that comes with its own parts, official
folds: null # 10, or as many as there are groups
