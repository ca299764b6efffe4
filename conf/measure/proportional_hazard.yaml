# g(u) = u ** (1 / gamma)
name: proportional_hazard
gamma: 2.0
