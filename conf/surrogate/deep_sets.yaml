deep_sets: true
