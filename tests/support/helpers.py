"""Small helpers that several test files use."""

import functools
import time

import numpy as np
import psutil
import torch
from hypothesis import settings
from scipy import stats

import rareis_torch as rt
from rareis_torch._utils.random import Random
from rareis_torch.blackbox.fingerprint import fingerprint_of
from rareis_torch.surrogates import Forecast, Surrogate, TrainingSet
from rareis_torch.surrogates.features import FeatureMap

QUICK = ("estimator=crude", "budget=4000")
SEEDED = settings(max_examples=8, derandomize=True, deadline=None, database=None)


def stream(seed=0):
    return Random(torch.device("cpu"), seed)


def defined(source):
    namespace = {"np": np, "torch": torch, "functools": functools, "stats": stats, "__name__": "__main__"}
    exec(source, namespace)
    return fingerprint_of(namespace["f"])


def have_ended(pids):
    def is_alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids = list(pids)
    for _ in range(2000):
        if not any(map(is_alive, pids)):
            return True
        time.sleep(0.01)
    return False


def features_at(z, inputs=None):
    return FeatureMap(inputs or rt.Inputs.normal(z.shape[1]), z.device)(z)


def training_set(z, scaled_loss, inputs=None):
    return TrainingSet(features_at(z, inputs), scaled_loss.double(), torch.ones(len(z)).double(), True)


class Blind(Surrogate):
    """A surrogate without skill."""

    def fit(self, data, random):
        return 0 * data.scaled_loss

    def predict(self, features):
        return Forecast(0 * features.z[:, 0], 0 * features.z[:, 0])
