# g(u) = 1 - (1 - u ** (1 / n)) ** n
name: min_max_var
n: 2
