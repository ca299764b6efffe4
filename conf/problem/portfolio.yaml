# The loss of a portfolio: as a fraction of its value, or in money if positions are given.
name: portfolio
prices: ???  # a table of closing prices or of returns
weights: null  # [0.6,0.4], or {DAX:0.6,SMI:0.4}; null is equal weights
positions: null  # in place of weights, the money held in each asset: {DAX:2e6,SMI:-5e5}
horizon: 1  # rows of the table, which are usually trading days
return_bound: null  # where log returns are clipped; null is log 2, or twice the largest seen
resamples: null  # for the error of the fit; null is 200, or fewer for a large portfolio; 0 skips it
# Needed only where a file is ambiguous:
values: null  # prices, returns, log_returns, gross_returns or percent_returns
price_column: null  # the field that holds the prices, where each asset has several
decimal: null  # point or comma
date_order: null  # dmy, mdy or ymd
encoding: null  # such as cp1250
sheet: null  # of a workbook
