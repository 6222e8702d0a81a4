defaults:
  - /_data
  - _self_

_target_: epinet.data.demo.DemoScalpDataModule
name: demo_scalp
subjects: 12
records: 2 # for each subject
samples: 16384
seed: 0
