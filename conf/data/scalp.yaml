defaults:
  - /_data
  - _self_

_target_: epinet.data.scalp.ScalpDataModule
name: scalp
labels: null # a column of the manifest or of participants.tsv, or `events`
subject_pattern: null # a regular expression that finds the subject in a file's name
highpass: 0.5
