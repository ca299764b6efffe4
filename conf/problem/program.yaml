# An external program. Each call runs in a folder of its own, and never in a shell.
name: program
command: ???  # [solver,deck.inp]
inputs: ???  # a YAML file with the inputs' distributions
template: null  # a text file with {{name}} for each input; null writes the inputs as CSV
input_file: null  # its name in the call's folder; null is the template's name, or inputs.csv
output_file: outputs.csv  # null reads the last lines of standard output
files: []  # copied into each call's folder
timeout: null  # seconds for one call
folder: calls  # where the calls' folders go; only those of failed calls are kept
vectorized: true  # false gives each call one row
nested: false  # true for a model with an inner simulation, which gets the columns paths and seed
parts: null  # the names of the columns that add up to the output
outputs: null  # in place of parts, the number of columns or their names
combine: null  # what makes one output of those: sum, max, min, max_abs or the name of one
output: loss  # or profit, or limit_state
decimal: null  # point or comma; needed only where the outputs are ambiguous
