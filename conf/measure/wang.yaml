# g(u) = Phi(Phi^-1(u) + shift)
name: wang
shift: 1.0
