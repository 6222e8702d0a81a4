defaults:
  - /_data
  - _self_

_target_: epinet.data.bonn.BonnDataModule
name: bonn
task: B-D-E
