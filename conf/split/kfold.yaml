scheme: kfold
by: auto # or subject, linked, record, segment
folds: 10
repeats: 1
test_size: 0.3 # for split=holdout, nested and patient_specific
validation: null # the share of the training groups kept for validation; 0.2 where a callback needs one
