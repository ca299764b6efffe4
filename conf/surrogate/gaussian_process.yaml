gaussian_process: true
