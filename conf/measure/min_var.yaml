# g(u) = 1 - (1 - u) ** n
name: min_var
n: 2
