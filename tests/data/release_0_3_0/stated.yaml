inputs:
  load: {distribution: gumbel, mean: 22, std: 4, upper: 60}
  strength: {distribution: lognormal, mean: 50, cv: 10%}
  repair: {distribution: pert, min: 1, mode: 2, max: 6, zero_probability: 30%}
  wind: {distribution: weibull, mean: 3, cv: 40%, steps: 2}
copula:
  name: gaussian
  pearson: [[1, 0.2, 0, 0, 0], [0.2, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0.5], [0, 0, 0, 0.5, 1]]
