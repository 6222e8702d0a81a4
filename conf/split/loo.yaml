defaults:
  - kfold
  - _self_

scheme: loo
