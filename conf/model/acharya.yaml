defaults:
  - /_cnn
  - _self_

name: acharya
layers: (4_6)_2_(4_5)_2_(10_4)_2_(10_4)_2_(15_4)_2_F_50_20
slope: 0.01
