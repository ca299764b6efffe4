# A model that runs elsewhere. The command writes scenarios and stops; run it again once their losses are back.
name: elsewhere
inputs: ???  # a YAML file with the inputs' distributions
folder: scenarios  # holds the scenarios, the returned losses and the store
nested: false  # true for a model with an inner simulation, which gets the columns paths and seed
parts: null  # the names of the columns that add up to the output
outputs: null  # in place of parts, the number of columns or their names
combine: null  # what makes one output of those: sum, max, min, max_abs or the name of one
output: loss  # or profit, or limit_state
replace: false  # true lets a returned file correct losses that were taken before
# Needed only where a returned file is ambiguous:
decimal: null  # point or comma
encoding: null  # such as cp1250
sheet: null  # of a workbook
