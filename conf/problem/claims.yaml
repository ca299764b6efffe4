# The loss of one year, from a dated list of claims.
name: claims
claims: ???  # a list of claims or payments, an event loss table or a year loss table
column: null  # the amounts; needed if there are several columns of numbers
threshold: null  # claims above it follow a fitted Pareto tail; null takes about the largest 5%
count: poisson  # or negative_binomial
per_claim: null  # reinsurance on each claim: 200xs50, {retention:50,limit:200,share:0.9}, or a list
per_year: null  # the same on the year's total, after per_claim
censored: null  # the limit at which amounts were cut, or a column of limits or of 1 and 0
years: null  # the time that the list covers; null reads it from the dates
resamples: null  # for the error of the fit; null is 200, or fewer for a large table; 0 skips it
# Needed only where a file is ambiguous:
date_column: null
rate_column: null  # the annual rates of an event loss table, or none
claim_column: null  # the claim that each payment belongs to, or none
decimal: null  # point or comma
date_order: null  # dmy, mdy or ymd
encoding: null  # such as cp1250
sheet: null  # of a workbook
