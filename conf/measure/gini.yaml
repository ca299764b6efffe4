# g(u) = (1 + theta) u - theta u ** 2
name: gini
theta: 0.5
