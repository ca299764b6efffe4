# Your own, as in my_surrogate.py:network: a regressor, a torch module, a cheap model, or a list of these.
object: ???
