# A cubic g whose slope is in proportion to (u - delta) ** 2 / 2 + beta.
name: inverse_s
delta: 0.5
beta: 0.01
