# Test model 3 of Bettels and Weber: the product of two N(2, 1) with correlation -0.3.
name: product_of_normals
