linear: true
