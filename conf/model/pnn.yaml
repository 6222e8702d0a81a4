name: pnn
family: pnn
features: mav+sd # any of mav, rms and sd
wavelet: db5
level: 5
scaling: standard
pooling: mean # or sum
spread: 0.5 # the fixed value, or where the annealing starts
search: sa # or lsa, or fixed
annealing:
  scan: 60 # spreads from 0.04 to 4 to try for a better start; the paper has none
  steps: 500
  step_size: 0.02
  temperature: 100
  cooling: 0.98
