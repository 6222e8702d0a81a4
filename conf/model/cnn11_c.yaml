defaults:
  - /_cnn
  - _self_

name: cnn11_c
layers: (32_2)_4_(64_4)_4_(96_6)_4_(128_8)_4_F_32_64
