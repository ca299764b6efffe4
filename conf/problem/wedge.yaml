# The worst case of x1 - 5 |x2| >= rarity, after Ahn, Chen and Zheng.
defaults:
  - override /estimator@_global_.estimator: dris

name: wedge
rarity: 4
radius: 0.001
order: 2
