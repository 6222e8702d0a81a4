defaults:
  - /_cnn
  - _self_

name: abiyev
layers: (32_3)_(32_3)_3_(64_3)_(64_3)_3_(128_3)_(128_3)_3_(256_3)_(256_3)_G_32_64
dropout: 0.5
