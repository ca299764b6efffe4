polynomial_svm: true
