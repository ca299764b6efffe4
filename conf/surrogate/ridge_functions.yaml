ridge_functions: true
