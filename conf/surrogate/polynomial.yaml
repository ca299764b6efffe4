polynomial: true
