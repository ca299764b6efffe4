import numpy as np
import pytest


class Counted:
    """A model function that counts its rows and keeps them."""

    def __init__(self, fn):
        self.fn, self.batches = fn, []

    def __call__(self, x):
        self.batches.append(x.copy())
        return self.fn(x)

    @property
    def calls(self):
        return sum(map(len, self.batches))

    @property
    def rows(self):
        return np.concatenate(self.batches)


@pytest.fixture
def counted():
    return Counted
