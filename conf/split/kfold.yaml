scheme: kfold
by: auto # or subject, linked, record, segment
folds: 10
repeats: 1
test_size: 0.3 # for split=holdout
