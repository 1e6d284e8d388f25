"""Ten small likelihoods and fits, each with a start, for the time of a first call."""

import numpy as np
from scipy.special import expit, gammaln

rng = np.random.default_rng(16)
t = np.linspace(0.1, 10, 80)
sample, waits = rng.normal(3, 2, 500), 2 * rng.weibull(1.5, 500)
design = np.c_[np.ones(500), rng.normal(size=(500, 4))]
effects = np.array([0.5, 0.3, -0.4, 0.2, 0.1])
outcomes = rng.random(500) < expit(design @ effects)
counts = rng.poisson(np.exp(design @ effects))
mixed = np.r_[rng.normal(-2, 1, 300), rng.normal(2, 0.7, 200)]


def noisy(values, sigma):
    return values + sigma * rng.normal(size=values.size)


bump = noisy(3 * np.exp(-0.5 * ((t - 5) / 1.2) ** 2) + 0.5, 0.1)
decay = noisy(4 * np.exp(-1.3 * t) + 2 * np.exp(-0.2 * t), 0.02)
ringing = noisy(2 * np.exp(-0.3 * t) * np.cos(2 * t + 0.4), 0.05)
response = noisy(1 + 9 / (1 + (3 / t) ** 2), 0.2)


def normal(p):
    return np.sum(p[1] + 0.5 * ((sample - p[0]) / np.exp(p[1])) ** 2)


def weibull(p):
    shape, scale = np.exp(p)
    z = waits / scale
    return -np.sum(np.log(shape / scale) + (shape - 1) * np.log(z) - z**shape)


def gamma(p):
    shape, rate = np.exp(p)
    return -np.sum(
        shape * np.log(rate) - gammaln(shape) + (shape - 1) * np.log(waits) - rate * waits
    )


def logistic(p):
    z = design @ p
    return np.sum(np.logaddexp(0, z) - outcomes * z)


def poisson(p):
    z = design @ p
    return np.sum(np.exp(z) - counts * z)


def mixture(p):
    def density(mean, log_sigma):
        return np.exp(-0.5 * ((mixed - mean) / np.exp(log_sigma)) ** 2 - log_sigma)

    share = expit(p[0])
    return -np.sum(np.log(share * density(p[1], p[2]) + (1 - share) * density(p[3], p[4])))


def peak(p):
    return np.sum((p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3] - bump) ** 2)


def two_decays(p):
    return np.sum((p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t) - decay) ** 2)


def oscillation(p):
    return np.sum((p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t + p[3]) - ringing) ** 2)


def dose_response(p):
    return np.sum((p[0] + p[1] / (1 + (p[2] / t) ** p[3]) - response) ** 2)


OBJECTIVES = {
    "normal": (normal, [0, 0]),
    "Weibull": (weibull, [0, 0]),
    "gamma": (gamma, [0, 0]),
    "logistic regression": (logistic, [0] * 5),
    "Poisson regression": (poisson, [0] * 5),
    "normal mixture": (mixture, [0, -1, 0, 1, 0]),
    "peak": (peak, [2, 4.5, 1, 0]),
    "two decays": (two_decays, [3, 1, 1, 0.1]),
    "damped oscillation": (oscillation, [1, 0.2, 1.9, 0]),
    "dose response": (dose_response, [0, 8, 2, 1]),
}
