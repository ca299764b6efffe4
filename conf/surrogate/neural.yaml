neural: true
