name: expected_shortfall
level: null  # 0.99 unless level or alpha is given
alpha: null  # 1 - level
