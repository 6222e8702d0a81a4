defaults:
  - /_cnn
  - _self_

name: cnn11
layers: (16_3)_3_(32_4)_3_(64_5)_3_(96_6)_3_F_16_32
