defaults:
  - kfold
  - _self_

scheme: official
