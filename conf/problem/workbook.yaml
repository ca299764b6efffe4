# An Excel workbook, which is recalculated without Excel and never changed.
name: workbook
workbook: ???  # an .xlsx or .xlsm file
output_cell: ???  # Results!B7, a defined name, or several: {motor:Results!B5,fire:Results!B6}
inputs: null  # a YAML file with each input's cell and distribution; null reads a table in the workbook
sheet: null  # the sheet of that table, where several have one
repair: false  # true mends correlations on a sheet that rounding has made slightly indefinite
combine: null  # several output cells are parts that add up; or max, min, max_abs or the name of one
output: loss  # or profit, or limit_state
