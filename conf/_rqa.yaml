# @package model.rqa
dimension: null # null: by false nearest neighbours
delay: null # null: by mutual information
threshold: 1.5 # times the window's SD
rate: null # a fixed recurrence rate, in place of the threshold
theiler: 1
shortest_line: 2
keep: 6
