# A life insurer's loss of own funds over one year, by nested simulation. The budget counts inner paths.
name: life_insurer
reserve: 1000.0  # the policyholders' accounts today
equity: 100.0  # the shareholders' capital at book value
unrealised_gains: 40.0  # the assets' market value less reserve and equity
horizon: 15  # years until the policies mature
guaranteed_rate: 0.02  # the least that is credited in a year
profit_share: 0.9  # the policyholders' share of the book return
realisation_rate: 0.25  # the share of unrealised gains or losses that is booked each year
lapse_rate: 0.05  # the base share of policies surrendered in a year
lapse_sensitivity: 2.0  # extra lapses for each unit of bond yield above the credited rate
stock_share: 0.15  # the rest of the assets is in bonds
bond_maturity: 7  # years, of zero-coupon bonds
short_rate: 0.025  # today's, in Vasicek's model
long_run_rate: 0.035  # the level to which it reverts
mean_reversion: 0.1  # the yearly speed at which it does so
rate_volatility: 0.01  # of the short rate
stock_volatility: 0.18  # today's
stock_rate_correlation: 0.2  # of their yearly shocks
stock_premium: 0.04  # the stock's risk premium in the real first year
volatility_risk: 0.2  # the standard deviation of the log of the stock's volatility after a year
stock_volatility_correlation: -0.5  # of that log with the stock's first year
lapse_risk: 0.2  # the standard deviation of the log of the base lapse rate after a year
