"""VaR and power distortions of the six test models (section 3.1) and the ALM model of Bettels and Weber.

The true values are those of the exact measures, by closed form or quadrature, not the paper's printed sums.
"""

from __future__ import annotations

from collections.abc import Iterator

import rareis_torch as rt
from benchmarks.cases.case import UNSTATED_RELATIVE_ERROR, Case, Model, name_of
from rareis_torch.models.alm import alm
from rareis_torch.models.case_studies import CASE_STUDIES

# Alpha: (VaR, PowerTail with gamma 0.5, ES, PowerTail with gamma 2).
_TRUTHS = {
    "normal": {
        0.05: (1.644854, 2.402504, 2.062713, 1.867623),
        0.01: (2.326348, 2.955818, 2.665214, 2.50372),
        0.005: (2.575829, 3.16716, 2.891949, 2.740467),
        0.002: (2.878162, 3.4283, 3.170097, 3.029422),
        1e-06: (4.753424, 5.131233, 4.948333, 4.852584),
    },
    "sum_of_normals": {
        0.05: (2.652247, 3.873922, 3.326024, 3.011452),
        0.01: (3.751123, 4.766114, 4.297529, 4.037127),
        0.005: (4.1534, 5.106892, 4.663127, 4.418871),
        0.002: (4.640896, 5.527967, 5.111627, 4.884797),
        1e-06: (7.664666, 8.273865, 7.978947, 7.824556),
    },
    "product_of_normals": {
        0.05: (8.347798, 11.37396, 9.93847, 9.170287),
        0.01: (10.926224, 13.697556, 12.360996, 11.659609),
        0.005: (11.950141, 14.644244, 13.339123, 12.658001),
        0.002: (13.248652, 15.858591, 14.58848, 13.929424),
        1e-06: (22.720696, 24.969638, 23.858041, 23.293012),
    },
    "sum_of_squares": {
        0.05: (9.487729, 14.099353, 11.835927, 10.676983),
        0.01: (13.276704, 17.748993, 15.538541, 14.416192),
        0.005: (14.860259, 19.291651, 17.097503, 15.985917),
        0.002: (16.923758, 21.311488, 19.135133, 18.03503),
        1e-06: (33.376842, 37.591914, 35.48991, 34.434974),
    },
    "sine_of_uniform": {
        0.05: (0.877686, 0.968568, 0.950451, 0.929971),
        0.01: (0.986948, 0.996054, 0.99398, 0.991804),
        0.005: (0.994233, 0.99818, 0.997244, 0.996283),
        0.002: (0.997877, 0.999309, 0.998959, 0.998605),
    },
    "logistic": {
        0.05: (2.944439, 4.978809, 3.970305, 3.461757),
        0.01: (4.59512, 6.601827, 5.600153, 5.098478),
        0.005: (5.293305, 7.296648, 6.295813, 5.794978),
        0.002: (6.212606, 8.213941, 7.213607, 6.713274),
        1e-06: (13.81551, 15.81551, 14.81551, 14.31551),
    },
    "alm": {
        0.05: (157.036713, 220.408177, 192.349353, 176.066848),
        0.01: (214.601025, 266.046885, 242.269614, 229.121627),
        0.005: (235.045075, 283.301202, 260.730899, 248.424475),
        0.002: (259.602891, 304.635353, 283.316861, 271.860961),
        1e-06: (415.913148, 450.110401, 433.312481, 424.700865),
    },
}

_MODELS: dict[str, Model] = {**{name: study.model for name, study in CASE_STUDIES.items()}, "alm": alm}


def cases() -> Iterator[Case]:
    for name, model in _MODELS.items():
        for alpha, truths in _TRUTHS[name].items():
            measures = (
                rt.ValueAtRisk(alpha=alpha),
                rt.PowerTail(alpha=alpha, gamma=0.5),
                rt.ExpectedShortfall(alpha=alpha),
                rt.PowerTail(alpha=alpha, gamma=2),
            )
            for measure, truth in zip(measures, truths, strict=True):
                error = UNSTATED_RELATIVE_ERROR * truth
                yield Case(name_of(name, measure), "distortion", model, measure, truth, error)
