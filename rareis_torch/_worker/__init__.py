"""What a worker process imports. It needs NumPy alone, so that workers start quickly."""
