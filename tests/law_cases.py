"""Every law once more, in mpmath and straight from its published formula, with plausible parameters."""

from typing import NamedTuple

from mpmath import diff, exp, floor, gamma, log, mp, mpf, npdf, quad, sqrt

import jaxmort as jm

mp.dps = 30


class Case(NamedTuple):
    params: dict
    ages: tuple
    mu: object = None
    big_h: object = None
    yearly: object = None  # the constant hazard within a year of age
    law: object = None

    def hazard(self, x):
        if self.yearly:
            return self.yearly(floor(x), **self.params)
        return self.mu(mpf(x), **self.params) if self.mu else diff(self.cumulative, mpf(x), h=mpf("1e-8"))

    def cumulative(self, x):
        if self.yearly:
            return sum(self.hazard(i) for i in range(int(x))) + self.hazard(x) * (x - int(x))
        return self.big_h(mpf(x), **self.params) if self.big_h else quad(self.hazard, [0, x / 100, x / 3, x])


def from_q(q):
    return lambda x, **p: -log(1 - q(x, **p))


def from_survival(s):
    return lambda x, **p: -log(s(x, **p))


def gompertz_h(x, a, b):
    return a * (exp(b * x) - 1) / b


def modal_h(x, b, M):
    return exp(b * (x - M)) - exp(-b * M)


def demoivre_h(x, a, b, omega):
    return a * omega / (b * omega - 1) * ((1 - x / omega) ** (1 - b * omega) - 1)


def weibull_s(x, M, sigma):
    return exp(-((x / M) ** (M / sigma)))


def inverse_weibull_s(x, M, sigma):
    return 1 - exp(-((x / M) ** (-M / sigma)))


def inverse_gompertz_s(x, M, sigma):
    return (1 - exp(-exp(-(x - M) / sigma))) / (1 - exp(-exp(M / sigma)))


def carriere(middle):
    def survival(x, M1, sigma1, M2, sigma2, b3, M3, rho1, rho2):
        old = exp(-modal_h(x, b3, M3))
        return rho1 * weibull_s(x, M1, sigma1) + rho2 * middle(x, M2, sigma2) + (1 - rho1 - rho2) * old

    return from_survival(survival)


def young(x, A, B, C, D, E, F):
    return A ** ((x + B) ** C) + (D * exp(-E * log(x / F) ** 2) if x else 0)


def logistic(odds):
    return odds / (1 + odds)


def hannerz_f(x, a0, a1, a2, a3, c):
    return logistic(exp(a0 - a1 / x + a2 * x**2 / 2 + a3 / c * exp(c * x)))


def hannerz_hump_s(x, a0, a1, a4, a5, alpha, **rest):
    return 1 - alpha * hannerz_f(x, a0, a1, **rest) - (1 - alpha) * hannerz_f(x, a4, a5, **rest)


def groups(p):
    count = (len(p) + 1) // 3
    shares = [mpf(p[f"rho{j}"]) for j in range(1, count)]
    return [(rho, p[f"a{j}"], p[f"b{j}"]) for j, rho in enumerate([*shares, 1 - sum(shares)], 1)]


def discrete_rate(x, **p):
    def q(a, b, i):
        return min(a * exp(b * i) / (1 + a * exp(b * i) / 2), 1)

    alive = [rho * mp.fprod(1 - q(a, b, i) for i in range(int(x))) for rho, a, b in groups(p)]
    deaths = sum(n * q(a, b, x) for n, (_, a, b) in zip(alive, groups(p)))
    return deaths / (sum(alive) - deaths / 2)


def lognormal_s(x, a, b, sigma2):
    v, h = log(1 + sigma2), gompertz_h(x, a, b)
    return quad(lambda t: npdf(t, -v / 2, sqrt(v)) * exp(-h * exp(t)), [-14, -6, -3, -1, 1, 3, 9])


def gamma_s(x, a, b, sigma2):
    k = 1 / mpf(sigma2)
    return quad(lambda z: z ** (k - 1) * exp(-z * (k + gompertz_h(x, a, b))), [0, 1, 5, 60]) * k**k / gamma(k)


ADULT, OLD, CHILD, ALL = (30, 99), (60, 99), (0, 20), (0, 99)
G, MODAL = {"a": 3e-5, "b": 0.1}, {"b": 0.1, "M": 82.0}
M, PERKS = G | {"c": 5e-4}, G | {"c": 5e-4, "d": 2e-5}
HP = {"A": 1e-3, "B": 0.02, "C": 0.12, "D": 8e-4, "E": 9.0, "F": 21.0, "G": 5e-5, "H": 1.1}
HANNERZ = {"a0": -4.634326, "a1": 0.2086098, "a2": 1.5440624e-3, "a3": 4.372352e-7, "c": 0.1387596}
CARRIERE = {"M1": 3.0, "sigma1": 8.0, "M2": 24.0, "sigma2": 6.0, "b3": 0.1, "M3": 82.0, "rho1": 0.02, "rho2": 0.01}
DEMOIVRE = {"a": 2e-4, "b": 0.05, "omega": 122.45}

CASES = {
    "constant": Case({"c": 0.02}, ADULT, lambda x, c: c),
    "gompertz": Case(G, ADULT, lambda x, a, b: a * exp(b * x)),
    "makeham": Case(M, ADULT, lambda x, a, b, c: a * exp(b * x) + c),
    "gompertz_modal": Case(MODAL, ADULT, lambda x, b, M: b * exp(b * (x - M))),
    "makeham_modal": Case(MODAL | {"c": 5e-4}, ADULT, lambda x, b, M, c: b * exp(b * (x - M)) + c),
    "gamma_gompertz": Case(G | {"sigma2": 0.2}, ADULT, big_h=from_survival(gamma_s)),
    "gamma_gompertz_makeham": Case(
        G | {"sigma2": 0.2, "c": 5e-4},
        ADULT,
        lambda x, a, b, sigma2, c: a * exp(b * x) / (1 + sigma2 * gompertz_h(x, a, b)) + c,
    ),
    "kannisto": Case(G, OLD, lambda x, a, b: logistic(a * exp(b * x))),
    "kannisto_makeham": Case(M, ADULT, lambda x, a, b, c: logistic(a * exp(b * x)) + c),
    "beard": Case(G | {"k": 0.7}, OLD, lambda x, a, b, k: a * exp(b * x) / (1 + k * a * exp(b * x))),
    "beard_makeham": Case(M | {"k": 0.7}, ADULT, lambda x, a, b, k, c: a * exp(b * x) / (1 + k * a * exp(b * x)) + c),
    "perks": Case(PERKS, ADULT, lambda x, a, b, c, d: (c + a * exp(b * x)) / (1 + d * exp(b * x))),
    "steffensen": Case(
        PERKS, ADULT, lambda x, a, b, c, d: (c + a * exp(b * x)) / (a * exp(-b * x) + 1 + d * exp(b * x))
    ),
    "martinelle": Case(
        PERKS | {"d": 3e-4, "k": 8e-6},
        ADULT,
        lambda x, a, b, c, d, k: (c + a * exp(b * x)) / (1 + d * exp(b * x)) + k * exp(b * x),
    ),
    "log_quadratic": Case({"a": 1e-5, "b1": 0.13, "b2": 2e-4}, OLD, lambda x, a, b1, b2: a * exp(b1 * x - b2 * x**2)),
    "log_quadratic_makeham": Case(
        {"a": 1e-5, "b1": 0.13, "b2": 2e-4, "c": 5e-4}, ADULT, lambda x, a, b1, b2, c: a * exp(b1 * x - b2 * x**2) + c
    ),
    "gm_2_2": Case(
        {"a0": 2.5e-3, "a1": 1.5e-3, "b0": -3.6, "b1": 5.2, "centre": 70.0, "half_range": 50.0},
        ADULT,
        lambda x, a0, a1, b0, b1, **scale: a0 + a1 * (x - 70) / 50 + exp(b0 + b1 * (x - 70) / 50),
    ),
    "gm_0_4": Case(
        {"b0": -3.6, "b1": 4.6, "b2": 0.2, "b3": -0.1, "centre": 70.0, "half_range": 50.0},
        ADULT,
        lambda x, **p: exp(sum(p[f"b{j}"] * mp.chebyt(j, (x - 70) / 50) for j in range(4))),
    ),
    "quadratic": Case({"A": 0.9, "B": -0.028, "C": 2.2e-4}, OLD, lambda x, A, B, C: A + B * x + C * x**2),
    "van_der_maen": Case(
        {"A": 0.1, "B": -4e-3, "C": 3e-5, "I": 4.0, "N": 112.0},
        OLD,
        lambda x, A, B, C, I, N: A + B * x + C * x**2 + I / (N - x),  # noqa: E741
    ),
    "van_der_maen_2": Case(
        {"A": 0.01, "B": -1e-3, "I": 5.0, "N": 112.0},
        OLD,
        lambda x, A, B, I, N: A + B * x + I / (N - x),  # noqa: E741
    ),
    "strehler_mildvan": Case(
        {"a": 3e-3, "b": 0.08, "v": 0.25}, ADULT, lambda x, a, b, v: a * exp(b * x) * exp(-v / b * (1 - exp(-b * x)))
    ),
    "weibull": Case({"M": 84.0, "sigma": 11.0}, ADULT, big_h=from_survival(weibull_s)),
    "weibull_aft": Case({"scale": 84.0, "shape": 7.5}, ADULT, big_h=lambda x, scale, shape: (x / scale) ** shape),
    "inverse_weibull": Case({"M": 40.0, "sigma": 30.0}, (10, 30), big_h=from_survival(inverse_weibull_s)),
    "inverse_gompertz": Case({"M": 30.0, "sigma": 12.0}, (10, 30), big_h=from_survival(inverse_gompertz_s)),
    "demoivre": Case({"omega": 108.0}, ADULT, lambda x, omega: 1 / (omega - x)),
    "modified_demoivre": Case(DEMOIVRE, ADULT, lambda x, a, b, omega: a * (1 - x / omega) ** (-b * omega)),
    "gamma_modified_demoivre": Case(
        DEMOIVRE | {"sigma2": 0.5}, ADULT, big_h=lambda x, sigma2, **p: log(1 + sigma2 * demoivre_h(x, **p)) / sigma2
    ),
    "mitra": Case(
        {"A": 30.0, "m": 0.19, "n": 1.3, "alpha": 106.0},
        ALL,
        big_h=lambda x, A, m, n, alpha: A * x**m / (alpha - x) ** n,
    ),
    "opperman": Case(
        {"A": 0.04, "B": 0.02, "C": 3e-3}, CHILD, lambda x, A, B, C: A / sqrt(x + 1) - B + C * sqrt(x + 1)
    ),
    "negative_gompertz": Case({"a": 0.03, "b": 0.4}, CHILD, lambda x, a, b: a * exp(-b * x)),
    "pareto": Case({"a": 0.01, "c": 0.2}, CHILD, lambda x, a, c: a / (x + c)),
    "shifted_power": Case({"a": 0.01, "b": 1.3, "c": 0.3}, CHILD, lambda x, a, b, c: a * (x + c) ** -b),
    "scholey": Case(
        {"a": 0.01, "b": 1.1, "c": 0.3, "d": 0.05}, CHILD, lambda x, a, b, c, d: a * (x + c) ** -b * exp(-d * x)
    ),
    "siler": Case(
        {"a1": 0.03, "b1": 1.2, "c": 4e-4, "a2": 3e-5, "b2": 0.1},
        ALL,
        lambda x, a1, b1, c, a2, b2: a1 * exp(-b1 * x) + c + a2 * exp(b2 * x),
    ),
    "thiele": Case(
        {"a1": 0.03, "b1": 1.2, "a2": 8e-4, "b2": 0.02, "c": 23.0, "a3": 3e-5, "b3": 0.1},
        ALL,
        lambda x, a1, b1, a2, b2, c, a3, b3: a1 * exp(-b1 * x) + a2 * exp(-b2 * (x - c) ** 2 / 2) + a3 * exp(b3 * x),
    ),
    "rogers_planck": Case(
        {"A0": 2e-4, "A1": 0.02, "A2": 2e-3, "A3": 4e-5, "A": 1.5, "B": 0.1, "C": 0.35, "D": 0.09, "U": 19.0},
        ALL,
        yearly=from_q(
            lambda x, A0, A1, A2, A3, A, B, C, D, U: (
                A0 + A1 * exp(-A * x) + A2 * exp(-B * (x - U) - exp(-C * (x - U))) + A3 * exp(D * x)
            )
        ),
    ),
    "wittstein": Case(
        {"A": 1.5, "B": 6.0, "M": 104.0, "N": 0.65},
        ALL,
        yearly=from_q(lambda x, A, B, M, N: A ** -((B * x) ** N) / B + A ** -((M - x) ** N)),
    ),
    "heligman_pollard": Case(HP, ALL, yearly=from_q(lambda x, G, H, **p: logistic(young(x, **p) + G * H**x))),
    "heligman_pollard_2": Case(HP, ALL, yearly=from_q(lambda x, G, H, **p: young(x, **p) + logistic(G * H**x))),
    "heligman_pollard_3": Case(
        HP | {"K": 1.4}, ALL, yearly=from_q(lambda x, G, H, K, **p: young(x, **p) + G * H**x / (1 + K * G * H**x))
    ),
    "heligman_pollard_4": Case(
        HP | {"K": 1.02}, ALL, yearly=from_q(lambda x, G, H, K, **p: young(x, **p) + logistic(G * H ** (x**K)))
    ),
    "kostaki": Case(
        {name: value for name, value in HP.items() if name != "E"} | {"E1": 20.0, "E2": 4.0},
        ALL,
        yearly=from_q(lambda x, G, H, E1, E2, **p: logistic(young(x, E=E1 if x <= p["F"] else E2, **p) + G * H**x)),
    ),
    "carriere_1": Case(CARRIERE, ALL, big_h=carriere(inverse_weibull_s)),
    "carriere_2": Case(CARRIERE, ALL, big_h=carriere(inverse_gompertz_s)),
    "hannerz": Case(HANNERZ, ALL, big_h=from_survival(lambda x, **p: 1 - hannerz_f(x, **p))),
    "hannerz_hump": Case(
        HANNERZ | {"a4": 5.474504, "a5": 144.18558, "alpha": 0.9941529}, ALL, big_h=from_survival(hannerz_hump_s)
    ),
    "piecewise": Case(
        {"c1": 0.01, "c2": 0.04, "c3": 0.2},
        ADULT,
        yearly=lambda x, c1, c2, c3: c1 if x < 50 else c2 if x < 80 else c3,
        law=jm.laws.piecewise([50, 80]),
    ),
    "inverse_gaussian frailty": Case(
        G | {"sigma2": 0.4},
        ADULT,
        big_h=lambda x, a, b, sigma2: (sqrt(1 + 2 * sigma2 * gompertz_h(x, a, b)) - 1) / sigma2,
        law=jm.frailty("gompertz", "inverse_gaussian"),
    ),
    "lognormal frailty": Case(
        G | {"sigma2": 0.8}, ADULT, big_h=from_survival(lognormal_s), law=jm.frailty("gompertz", "lognormal")
    ),
    "positive_stable frailty": Case(
        {"a": 1e-5, "b": 0.12, "nu": 0.7},
        ALL,
        big_h=lambda x, a, b, nu: gompertz_h(x, a, b) ** nu,
        law=jm.frailty("gompertz", "positive_stable"),
    ),
}

_GROUPS = [(1.5, 0.05, 0.004), (0.1, 0.02, 0.001), (1e-3, 0.25, 0.005), (3e-4, 0.12, 0.03), (6e-5, 0.11, 0.2)]
for _count in range(2, 7):
    _chosen = [*_GROUPS[: _count - 1], (5e-6, 0.115, None)]
    _params = {f"{name}{j}": v for j, group in enumerate(_chosen, 1) for name, v in zip(("a", "b", "rho"), group) if v}
    _mixed = from_survival(lambda x, **p: sum(rho * exp(-gompertz_h(x, a, b)) for rho, a, b in groups(p)))
    CASES[f"gompertz_mixture_{_count}"] = Case(_params, ALL, big_h=_mixed)
    CASES[f"discrete_gompertz_mixture_{_count}"] = Case(_params, ALL, yearly=discrete_rate)
