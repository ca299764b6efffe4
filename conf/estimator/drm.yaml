# Importance sampling, guided by a surrogate.
name: drm
rounds: null  # the most batches of model calls; null is 5, or dozens if no surrogate can locate the tail
effort: 1.0  # a factor on the estimator's own work; raise it where model calls take minutes
