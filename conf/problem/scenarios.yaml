# A fixed set of scenarios, of which only some are run. The answer is what running them all would give.
# Without a model or a command, the scenarios run elsewhere: ids out, losses back.
name: scenarios
scenarios: ???  # a file, or a file for each series: {equity:US.csv,rate:UST_1y.csv}
id: null  # the column of ids; null finds it, and false says that there is none
time: null  # the column of steps, for a row for each scenario and step
weight: null  # the column of weights
proxy: null  # a file with your proxy's value for every scenario
model: null  # a Python function, as in my_model.py:loss
command: null  # or an external program, as in [solver,deck.inp]
files: []  # copied into the folder of each of the program's calls
timeout: null  # seconds for one call of the program
folder: scenarios  # holds the exchanged files and their store, or the folders of the program's calls
nested: false  # true for a model with an inner simulation; the budget then counts inner paths
vectorized: true  # false gives each call one scenario
parts: null  # the names of the columns that add up to the output
outputs: null  # in place of parts, the number of columns or their names
combine: null  # what makes one output of those: sum, max, min, max_abs or the name of one
output: loss  # or profit, or limit_state
replace: false  # true lets a returned file correct losses that were taken before
# Needed only where a file is ambiguous:
decimal: null  # point or comma
encoding: null  # such as cp1250
sheet: null  # of a workbook
