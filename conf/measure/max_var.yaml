# g(u) = u ** (1 / n)
name: max_var
n: 2
