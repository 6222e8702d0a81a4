defaults:
  - /_data
  - _self_

_target_: epinet.data.uci.UciDataModule
name: uci
task: A-B-C-D-E
window: 178
