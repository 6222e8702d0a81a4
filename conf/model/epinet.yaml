defaults:
  - /_recipe
  - _self_

name: epinet
family: epinet
cnn_share: 0.4
min_steps: 700 # a small data set gets more epochs, to reach this many
epochs: 10
batch_size: 32
lr: 0.005
weight_decay: 0.05
