name: value_at_risk
level: null  # 0.995 unless level or alpha is given
alpha: null  # 1 - level
