# @package _global_
# The paper's own protocol, which takes 100 fits: 10% set aside, 10 folds inside the rest, and ten repeats.
defaults:
  - kurdthongmee2020
  - _self_

split:
  scheme: nested
  test_size: 0.1
  repeats: 10
