"""A user's model, with values of the kinds that the fingerprint of 0.2.0 did not look into."""

import collections
import enum
from typing import NamedTuple

import numpy as np
from scipy import stats

import rareis_torch as rt


class Treaty(NamedTuple):
    retention: float

    def net(self, loss):
        return np.minimum(loss, self.retention)


class Line(enum.Enum):
    MOTOR = 2.0


TREATY = Treaty(50.0)
LOADINGS = collections.defaultdict(float, fee=1.0)
SHOCK = stats.Normal(mu=0.0, sigma=2.0)
GENERATOR = np.random.default_rng(3)


def loss(x):
    assert GENERATOR is not None
    return TREATY.net(Line.MOTOR.value * x[:, 0] + SHOCK.cdf(x[:, 1])) + LOADINGS["fee"]


model = rt.BlackBox(loss, rt.Inputs.normal(2))
