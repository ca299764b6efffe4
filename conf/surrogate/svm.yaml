svm: true
