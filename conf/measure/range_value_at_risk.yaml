# The mean of the quantiles between two levels.
name: range_value_at_risk
level: null  # 0.99 unless level or alpha is given
alpha: null  # 1 - level
upper_level: 0.999
