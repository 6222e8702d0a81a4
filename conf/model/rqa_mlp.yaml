defaults:
  - /_recipe
  - /_rqa
  - _self_

name: rqa_mlp
family: rqa_mlp
hidden: 40
epochs: 150
optimizer: sgd
lr: 0.2
momentum: 0.3
weight_decay: 0.0
schedule: constant
label_smoothing: 0.0
