defaults:
  - kfold
  - _self_

scheme: nested
test_size: 0.1
