# g(u) = (1 - exp(-rate u)) / (1 - exp(-rate))
name: exponential
rate: 5.0
