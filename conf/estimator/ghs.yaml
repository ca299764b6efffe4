# Stratified twisting: Glasserman, Heidelberger and Shahabuddin.
name: twisting
stratified: true
