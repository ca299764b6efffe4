# An insurer's loss of equity over one year: Bettels and Weber, section 4.
name: alm
equity: 1000.0
stock_share: 0.5
stock_drift: 0.02
stock_volatility: 0.2
stock_horizon: 1.0
interest_range: 0.1  # the bond returns (V - 1/2) times this, with V ~ Beta(a, b)
interest_shape_a: 2.0
interest_shape_b: 2.0
claim_rate: 5.0
claim_mean: 10.0
premium_factor: 1.03  # times the expected claims
reserve_factor: 1.05  # times the expected claims
