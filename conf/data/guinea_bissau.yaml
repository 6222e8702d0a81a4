defaults:
  - /_data
  - _self_

_target_: epinet.data.guinea_bissau.GuineaBissauDataModule
name: guinea_bissau
highpass: 0.5
lowpass: 46
