# @package _global_
# With -m: the first 10% to 100% of each record, in steps of 5% (Kurdthongmee's Figure 4).
defaults:
  - override /model: cnn11
  - override /data: bonn

metric: accuracy
data:
  max_windows: 1
hydra:
  sweeper:
    params:
      data.window: 409,614,819,1024,1229,1433,1638,1843,2048,2253,2458,2663,2867,3072,3277,3482,3687,3892,4097
