# Test model 4 of Bettels and Weber: the sum of four squared standard normals.
name: sum_of_squares
