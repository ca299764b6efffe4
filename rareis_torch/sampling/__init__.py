"""Batched sampling in standard normal coordinates, on the device."""
