# P(loss > threshold).
name: exceedance
threshold: ???
