# Test model 2 of Bettels and Weber: the sum of two standard normals with correlation 0.3.
name: sum_of_normals
