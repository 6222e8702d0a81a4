# @package _global_
# By itself, the paper's best result; with -m, all twelve.
defaults:
  - override /model: rqa_mlp
  - override /data: bonn

data:
  task: AB-CD
metric: accuracy
split:
  by: record
model:
  rqa: # the paper's embedding of healthy records, here used for all
    dimension: 7
    delay: 4
hydra:
  sweeper:
    params:
      data.task: AB-E,AB-CD,AB-CDE,CD-E
      model: rqa_knn,rqa_svm,rqa_mlp
