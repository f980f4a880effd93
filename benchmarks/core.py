"""jaxmort beside a SciPy loop, plain vmapped optax L-BFGS and, for Gompertz, statsmodels' GLM.

All minimise the Poisson deviance of ages 30-99 in float64, each in a fresh process. `cold` is the first call, with
its compilation but without imports, and `warm` is a later one. A peer is timed on at most its limit of fits, and a
larger size is then projected, marked *. `deviance` is the mean over the first 200 fits.
"""

import harness
import numpy as np

import jaxmort as jm

EDGES = np.arange(71.0)


def rates(theta, xp=np):
    """Mean hazards by year of age from 30, for ln a, b and, if there are four parameters, c and sigma2."""
    cumulative = xp.exp(theta[0]) * xp.expm1(theta[1] * EDGES) / theta[1]
    if len(theta) == 2:
        return xp.diff(cumulative)
    return xp.diff(xp.log1p(theta[3] * cumulative) / theta[3]) + theta[2]


def starts(law, deaths, exposure):
    level = np.log(deaths.sum(1) / (exposure @ np.exp(0.1 * (EDGES[1:] - 0.5))))
    floor = 0.5 * (deaths[:, :10].sum(1) + 0.1) / exposure[:, :10].sum(1)
    columns = np.broadcast_arrays(level - 0.2, 0.1, floor, 0.05)
    return np.column_stack(columns[: 2 if law == "gompertz" else 4])


def with_jaxmort(law, deaths, exposure):
    data, fit = harness.as_data(deaths, exposure, 30), jm.fit
    return lambda: fit(law, data, progress=False).stats["deviance"].to_numpy()


def with_jaxmort_and_errors(law, deaths, exposure):
    data, fit = harness.as_data(deaths, exposure, 30), jm.fit

    def run():
        result = fit(law, data, progress=False)
        return result.stats.join(result.se)["deviance"].to_numpy()

    return run


def with_scipy(law, deaths, exposure):
    from scipy.optimize import least_squares

    def one(d, e, start):
        bounds = [-30, 1e-4, 0, 1e-7][: len(start)], [3, 0.5, 1, 10][: len(start)]
        return (
            2
            * least_squares(
                lambda t: harness.deviance_residuals(d, e * rates(t)), start, bounds=bounds, x_scale="jac"
            ).cost
        )

    return lambda: np.array([one(*row) for row in zip(deaths, exposure, starts(law, deaths, exposure))])


def with_statsmodels(law, deaths, exposure):
    import statsmodels.api as sm

    design = np.column_stack([np.ones(70), EDGES[:-1]])

    def one(d, e):
        return sm.GLM(d[e > 0], design[e > 0], sm.families.Poisson(), exposure=e[e > 0]).fit().deviance

    return lambda: np.array([one(*row) for row in zip(deaths, exposure)])


def with_optax(law, deaths, exposure):
    import jax
    import jax.numpy as jnp
    import optax

    jax.config.update("jax_enable_x64", True)
    solver = optax.lbfgs()

    def one(d, e, start):
        def loss(z):  # b, c and sigma2 go by their logarithms, since L-BFGS has no bounds
            fitted = e * rates(jnp.concatenate([z[:1], jnp.exp(z[1:])]), jnp) + 1e-100
            return jnp.sum(fitted - d + d * jnp.log(jnp.maximum(d, 1e-100) / fitted))

        def step(carry):
            z, state, _, count = carry
            value, gradient = optax.value_and_grad_from_state(loss)(z, state=state)
            updates, state = solver.update(gradient, state, z, value=value, grad=gradient, value_fn=loss)
            return z + updates, state, value - optax.tree.get(state, "value"), count + 1

        z = jnp.concatenate([start[:1], jnp.log(start[1:])])
        z = jax.lax.while_loop(lambda c: (c[2] > 1e-7) & (c[3] < 200), step, (z, solver.init(z), jnp.inf, 0))[0]
        return 2 * loss(z)

    batch = jax.jit(jax.vmap(one))
    return lambda: np.asarray(batch(deaths, exposure, starts(law, deaths, exposure)))


METHODS = {
    "jaxmort": with_jaxmort,
    "jaxmort+se": with_jaxmort_and_errors,
    "scipy": with_scipy,
    "statsmodels": with_statsmodels,
    "optax": with_optax,
}


def measure(method, law, deaths, exposure, count, limit):
    rows = np.random.default_rng(0).permutation(count)[:limit]
    run = METHODS[method](law, *(values[rows] for values in harness.resized(deaths, exposure, count)))
    deviance, cold = harness.timed(run)
    warm = min(harness.timed(run)[1] for _ in range(3 if cold < 10 else 1))
    return (
        cold + warm * (count / len(rows) - 1),
        warm * count / len(rows),
        harness.peak_megabytes(),
        deviance[:200].mean(),
    )


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--law", choices=["gamma_gompertz_makeham", "gompertz"], default="gamma_gompertz_makeham")
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 100, 10_000, 100_000])
    parser.add_argument("--methods", choices=METHODS, nargs="+", default=["jaxmort", "jaxmort+se", "scipy", "optax"])
    parser.add_argument("--loop-limit", type=int, default=200, help="for SciPy and statsmodels")
    parser.add_argument("--optax-limit", type=int, default=2000)
    args = parser.parse_args()
    if "statsmodels" in args.methods and args.law != "gompertz":
        parser.error("statsmodels needs --law gompertz")

    deaths, exposure = harness.schedules(args.hmd, 30, 99)
    limits = {"scipy": args.loop_limit, "statsmodels": args.loop_limit, "optax": args.optax_limit}
    print(
        "| fits | method | cold, s | compile, s | warm, s | warm / first method | peak, MB | deviance |\n"
        + "|---" * 8
        + "|"
    )
    for count in args.sizes:
        first = None
        for method in args.methods:
            limit = limits.get(method, count)
            cold, warm, peak, deviance = harness.in_fresh_process(
                measure, method, args.law, deaths, exposure, count, limit
            )
            first = first or warm
            times = f"{cold:.3g} | {max(cold - warm, 0):.1f} | {warm:.3g} | {warm / first:.3g}"
            print(
                f"| {count:,} | {method}{'*' * (limit < count)} | {times} | {peak:.0f} | {deviance:.3f} |", flush=True
            )


if __name__ == "__main__":
    main()
