# The worst case of an option portfolio's large loss, after Ahn, Chen and Zheng.
defaults:
  - override /estimator@_global_.estimator: dris

name: option_portfolio
rarity: 3  # price moves are divided by this
threshold: 120
radius: 0.01
order: 2
