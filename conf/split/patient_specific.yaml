defaults:
  - kfold
  - _self_

scheme: patient_specific
