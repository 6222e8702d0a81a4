# @package _global_
defaults:
  - override /model: pnn
  - override /data: bonn
  - override /split: holdout

data:
  task: C-D
metric: accuracy
split:
  by: segment
  repeats: 10
  test_size: 0.3
model:
  annealing:
    scan: 0
