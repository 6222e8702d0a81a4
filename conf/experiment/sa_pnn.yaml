# @package _global_
# Gong's SA-PNN: annealing on one thread.
defaults:
  - gong2021
  - _self_

workers: 1
threads: 1
model:
  search: sa
