# @package model
defaults:
  - _recipe
  - _self_

family: cnn
slope: 0.0 # of the ReLU below zero
dropout: 0.0
scaling: amplitude # or window
augment: true # random shift and sign
