tensorboard:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  default_hp_metric: false
  max_queue: 2000
  flush_secs: 10
