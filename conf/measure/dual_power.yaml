# g(u) = 1 - (1 - u) ** gamma
name: dual_power
gamma: 2.0
