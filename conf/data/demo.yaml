defaults:
  - /_data
  - _self_

_target_: epinet.data.demo.DemoDataModule
name: demo
subjects: 30
records: 4 # for each subject
samples: 4097
seed: 0
