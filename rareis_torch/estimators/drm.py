from rareis_torch.estimators.crude import Crude


class DRM(Crude):
    def __init__(self, surrogate=None, *, rounds=5):
        pass
