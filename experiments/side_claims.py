"""The paper's side claims about dt, its proposed feedback, and what float32 costs."""

import warnings

import jax
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", bj.RunWarning)
wave = bj.exact.paper_wave()


def run(method, dt, steps, x):
    return bj.simulate(bj.init(wave, x), dt=dt, steps=steps, method=method)


def error(solution):
    return f"{bj.l2_error(solution.final, wave.at(solution.t[-1])):.1e}" if solution.ok else str(solution.status)


x = np.linspace(-8, 8, 52)
for name, half_width, dts in (
    ("least squares", 4, (0.01, 0.001, 0.0001)),
    ("interpolation", 3, (0.04, 0.02, 0.01, 0.005)),
):
    for dt in dts:
        solution = run(bj.methods.paper(half_width), dt, round(60 / dt), x)
        print(f"{name}, dt = {dt}: {solution.status} at t = {solution.t[-1]:.4g}")

for name, points in (("even", x), ("quantile", bj.grids.quantiles(wave, 52))):
    for feedback in (0.0, 0.1, 1.0):
        errors = (
            error(run(bj.methods.bohmian(feedback=feedback, form="log"), t / 50_000, 50_000, points)) for t in (5, 50)
        )
        print(f"feedback {feedback} on the {name} grid, error at t = 5 and 50:", *errors)

for name, method, points in (
    ("paper", bj.methods.paper(), x),
    ("log form", bj.methods.bohmian(form="log"), x),
    ("log form", bj.methods.bohmian(form="log"), np.linspace(-8, 8, 104)),
    ("amplitude form", bj.methods.bohmian(), x),
    ("carried", bj.methods.carried(), np.linspace(-16, 16, 64)),
):
    errors = (error(run(method, 0.002, 2500, points.astype(kind))) for kind in (np.float64, np.float32))
    print(f"{name}, {len(points)} points, error at t = 5 in float64 and float32:", *errors)
