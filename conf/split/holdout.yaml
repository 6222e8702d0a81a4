defaults:
  - kfold
  - _self_

scheme: holdout
