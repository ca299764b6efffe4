# Algorithm 1 of Bettels and Weber.
name: pivot_drm
pivots: null  # calls to learn from; null is a quarter of the budget, up to 7500
cells: 20  # the size of the partition
partition: uniform  # or inverse: equal rises of g
explore: null  # an alpha, or a list of them, at which to draw further pivots
allocation: jensen  # or sharp
stratified: false
quantiles: mixture  # or individual, or best
condition_level: null  # condition the tilts on the pivots' quantile at this level
conditioning: direct  # or indirect
chain_steps: 8
