defaults:
  - /_cnn
  - _self_

name: cnn11_b
layers: (32_5)_3_(64_5)_3_(96_5)_3_(128_3)_3_F_32_64
