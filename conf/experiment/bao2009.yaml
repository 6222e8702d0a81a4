# @package _global_
# The paper's own data is not public, so its protocol runs on Guinea-Bissau.
defaults:
  - override /model: pnn_vote
  - override /data: guinea_bissau
  - override /split: loo

data:
  window: 4096
  lowpass: 46
metric: accuracy
split:
  by: segment
