knn: true
