# g(u) = (1 - (1 - u) ** n) ** (1 / n)
name: max_min_var
n: 2
