linear_svm: true
