# The price of a put far out of the money: Ahn and Zheng, section 6.1.
defaults:
  - override /estimator@_global_.estimator: cis

name: asian_put
strike: 60
spot: 200
volatility: 0.5
rate: 0.06
maturity: 1
steps: 250
