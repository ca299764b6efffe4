# The worst case of the bridge network: Ahn and Zheng, section 6.2.
defaults:
  - override /estimator@_global_.estimator: dris

name: robust_bridge
deadline: 0.1  # the paper's gamma
radius: 0.001
order: 1
