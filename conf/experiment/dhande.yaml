# @package _global_
defaults:
  - override /model: stats_mlp
  - override /data: bonn
  - override /split: holdout

data:
  task: A-E
metric: accuracy
split:
  by: record
  test_size: 0.25
