"""From columns of data to marginals, a copula, and the error of their fit."""
