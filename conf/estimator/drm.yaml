# Importance sampling, guided by a surrogate.
name: drm
rounds: null  # batches of model calls; null chooses from the budget
