name: power_tail
level: null  # 0.99 unless level or alpha is given
alpha: null  # 1 - level
gamma: 0.5  # g(u) = min(u / alpha, 1) ** gamma
