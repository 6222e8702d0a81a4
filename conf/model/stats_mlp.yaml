name: stats_mlp
family: stats_mlp
hidden: 8
epochs: 100
mu: 0.001
