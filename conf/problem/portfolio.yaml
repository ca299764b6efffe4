# The one-day loss of a portfolio, as a fraction of its value.
name: portfolio
prices: ???  # a table of closing prices, one column per asset
weights: null  # [0.6,0.4], or {DAX:0.6,SMI:0.4}; null is equal weights
return_bound: null  # where log returns are clipped; null is log 2, or twice the largest seen
# Needed only where a file is ambiguous:
decimal: null  # point or comma
date_order: null  # dmy, mdy or ymd
encoding: null  # such as cp1250
