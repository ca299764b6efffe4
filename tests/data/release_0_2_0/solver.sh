#!/bin/sh
awk -F, 'NR > 1 { printf "%.10f\n", $3 - 1000 * $1 }' inputs.csv > outputs.csv
