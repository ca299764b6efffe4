# Plain Monte Carlo. It uses no surrogate.
name: crude
