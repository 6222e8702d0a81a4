defaults:
  - /_cnn
  - _self_

name: cnn11_d
layers: (32_3)_3_(64_4)_3_(96_5)_3_(128_6)_3_F_32_64
