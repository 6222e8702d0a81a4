# @package _global_
# Gong's LSA-PPNN: local annealing with the kernel spread over all cores.
defaults:
  - gong2021
  - _self_

workers: 1
threads: all
model:
  search: lsa
