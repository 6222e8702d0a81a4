# Any further argument of Lightning's Trainer may be given as trainer.NAME=VALUE.
max_epochs: null # null: the model's own
accelerator: auto # a CUDA GPU where there is one
devices: 1
strategy: auto
precision: 32-true
