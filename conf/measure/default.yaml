# VaR 99.5% and ES 99% from one set of model calls. A level, or alpha = 1 - level, applies to both.
# Without one, a problem from a file keeps its own measures, and a limit state gives its failure probability.
name: default
level: null
alpha: null
