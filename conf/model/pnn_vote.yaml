name: pnn_vote
family: pnn_vote
features: rir+fd+hjorth # any of the three
band: [2, 32, 1] # lowest, highest and bin width, in Hz
k_max: 5
scaling: minmax
pooling: sum
spread: 0.1
