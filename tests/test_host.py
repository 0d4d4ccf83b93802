"""Jaxprs evaluated in NumPy give what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from bohmjax._jax import host
from bohmjax._numerics.sums import sums

EDGES = [0.0, -0.0, 0.5, -2.5, 1.0, -1.0, 1e30, np.inf, -np.inf, np.nan]
UNARY = """abs arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 floor isfinite log log1p
    log2 negative round sign sin sinh sqrt square tan tanh sinc signbit sort argsort""".split()  # noqa: SIM905
BINARY = "add subtract multiply divide power maximum minimum arctan2 fmod mod hypot logaddexp less equal".split()  # noqa: SIM905
REDUCTIONS = "sum prod max min argmax argmin any all cumsum cumprod".split()  # noqa: SIM905
MODES = "clip", "fill", "promise_in_bounds"


def doubling(x):
    return lax.while_loop(lambda c: (abs(c[0]) < 9) & (c[1] < 6), lambda c: (2 * c[0], c[1] + 1), (x, 0))


# Each takes two arrays of reals and two of integers, all of shape (4, 6).
CASES = {
    "unary": lambda x, y, i, j: [getattr(jnp, name)(x) for name in UNARY],
    "binary": lambda x, y, i, j: [getattr(jnp, name)(x, y) for name in BINARY],
    "special": lambda x, y, i, j: [
        f(x) for f in (special.erf, special.erfc, special.erfinv, special.expit, special.i0e)
    ],
    "lax": lambda x, y, i, j: [lax.round(x), lax.rsqrt(x), lax.clamp(y, x, y + 1), x**5, x**-2, x**0, lax.pow(x, i)],
    "integers": lambda x, y, i, j: [i // j, i % j, lax.div(i, j), lax.rem(i, j), i**3, i & j, ~i, i ^ j, i << 2],
    "casts": lambda x, y, i, j: [x.astype(t) for t in ("int32", "int64", "uint8", bool, "float32", "complex64")],
    "complex": lambda x, y, i, j: [(z := lax.complex(x, y)).real, z.conj().imag, jnp.angle(z), abs(jnp.exp(1j * i))],
    "reductions": lambda x, y, i, j: [getattr(jnp, name)(a, axis=1) for name in REDUCTIONS for a in (x, i)],
    "running": lambda x, y, i, j: [lax.cummax(x, 1, reverse=True), lax.cummin(i), jnp.sum(i > j), sums(x, y)],
    "shapes": lambda x, y, i, j: [
        *(x.T[::-2, 1:], x[0, 1], jnp.stack([x, y], 1), jnp.tile(x, (2, 1)), *jnp.split(x, [1, 3], 1), *x),
        *(jnp.roll(x, 2, 1), lax.reshape(x, (3, 8), (1, 0)), jnp.broadcast_to(x, (200, 4, 6)), jnp.tril(x)),
        *(lax.pad(x, y[0, 0], [(1, -1, 1), (-2, 3, 0)]), lax.select_n(i % 3, x, y, -x), jnp.where(i > 0, x, 1)),
    ],
    "gather": lambda x, y, i, j: [
        *(x.at[i, j].get(mode=mode) for mode in MODES),
        *(x[:, i[0]], x[i[0, 0]], jnp.take_along_axis(x, i, 1), jax.vmap(lambda row, k: row[k])(x, j)),
        jax.vmap(lambda a, b: lax.dynamic_slice(x, (a, b), (2, 3)))(i[0], j[0]),
    ],
    "scatter": lambda x, y, i, j: [
        *(x.at[i, j].add(y, mode=mode) for mode in MODES),
        *(x.at[:, i[0]].max(y), x.at[1:3, 2].set(0), jax.vmap(lambda row, k: row.at[k].mul(2))(x, j)),
        jax.grad(lambda x: jax.vmap(lambda a, b: lax.dynamic_slice(x, (a, b), (2, 3)))(i[0], j[0]).sum())(x),
        x[0, 0].at[...].add(y[0, 0]),
        lax.dynamic_update_slice(x, y[:2, :3], (i[0, 0], j[0, 0])),
    ],
    "products": lambda x, y, i, j: [abs(x) @ abs(y).T, i @ j.T, jnp.einsum("ab,ac->cab", x, y), jnp.vdot(x, x)],
    "fft": lambda x, y, i, j: [
        f(i.astype(x.dtype)) for f in (jnp.fft.fft2, jnp.fft.ifft, jnp.fft.rfft, jnp.fft.irfft2)
    ],
    "search": lambda x, y, i, j: [jnp.searchsorted(jnp.sort(i[0]), j), jnp.interp(x, jnp.arange(6.0), j[0] * 1.0)],
    "largest": lambda x, y, i, j: [lax.top_k(i, 3), lax.top_k(abs(x), 2)],
    "windows": lambda x, y, i, j: lax.reduce_window(jnp.nan_to_num(x), -np.inf, lax.max, (3, 2), (1, 2), "SAME"),
    "matrices": lambda x, y, i, j: [
        factor := jnp.linalg.cholesky((i @ i.T + 99 * jnp.eye(4)).astype(x.dtype)),
        jnp.linalg.cholesky(jnp.stack([-factor @ factor.T, factor @ factor.T])),
        jax.scipy.linalg.cho_solve((factor, True), j.astype(x.dtype)),
        lax.linalg.triangular_solve(factor.T / 9, j.T.astype(x.dtype), unit_diagonal=True),
    ],
    "control": lambda x, y, i, j: [
        lax.switch(i[0, 0], [jnp.sin, jnp.cos, jnp.negative], x),
        lax.scan(lambda c, row: (c + row * y[0], (c, row.sum())), x[0], x, reverse=True),
        (doubling(x[0, 0]), jax.vmap(doubling)(x[1])),
        lax.platform_dependent(x, tpu=jnp.sin, cpu=jnp.cos, default=jnp.tan),
        (jax.checkpoint(jax.nn.relu)(lax.optimization_barrier(x)), jax.grad(lambda x: (x[i] * x[j]).sum())(x)),
    ],
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", CASES)
def test_numpy_gives_what_xla_gives(name, dtype, compilations):
    evaluated, compiled = host.jit(CASES[name]), jax.jit(CASES[name])
    for seed in range(20):
        random = np.random.default_rng(seed)
        reals = np.where(
            random.random((2, 4, 6)) < seed / 30, random.choice(EDGES, (2, 4, 6)), random.normal(size=(2, 4, 6))
        )
        arguments = *reals.astype(dtype), *random.integers(-8, 9, (2, 4, 6), "int32")
        before = len(compilations)
        found = evaluated(*arguments)
        assert len(compilations) == before
        for k, pair in enumerate(zip(jax.tree.leaves(found), jax.tree.leaves(compiled(*arguments)), strict=True)):
            assert jax.typeof(pair[0]).str_short() == jax.typeof(pair[1]).str_short()
            close = 200 * np.finfo(dtype if name != "complex" else "float32").eps
            np.testing.assert_allclose(*pair, rtol=close, atol=close, err_msg=f"result {k} of seed {seed}")


def test_a_function_takes_and_gives_numpy_trees(compilations):
    weights = jax.device_put(np.arange(3.0))
    f = host.jit(lambda p, t: {"V": jnp.exp(-p["x"] * weights) * t}, numpy=True)
    found = f({"x": np.ones(3)}, 2)["V"]
    assert type(found) is np.ndarray and not compilations
    np.testing.assert_allclose(found, 2 * np.exp(-np.arange(3.0)))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: lax.reduce(x, 1.0, lambda a, b: a * b, (0,)),
        lambda x: special.zeta(x + 2, 1.0),
        lambda x: lax.fori_loop(0, 10**6, lambda _, y: jnp.cos(y), x),
        lambda x: x * jax.random.normal(jax.random.key(0), x.shape),
    ],
)
def test_what_numpy_lacks_or_is_slow_at_is_compiled_once(f, compilations):
    x, evaluated = np.arange(3.0), host.jit(f)
    found = evaluated(x), evaluated(x)
    assert len(compilations) == 1
    np.testing.assert_allclose([*found, host.jit(f, numpy=True)(x)], [jax.jit(f)(x)] * 3)


def test_it_is_jit_under_transforms_and_with_static_arguments():
    f = host.jit(lambda x, power, name="sin": getattr(jnp, name)(x) ** power, static_argnames=("power", "name"))
    assert isinstance(f(1.0, 2), jax.Array) and f(1.0, 2).weak_type
    np.testing.assert_allclose([f(1.0, 2), f(1.0, power=1, name="cos")], [np.sin(1) ** 2, np.cos(1)])
    np.testing.assert_allclose([jax.grad(f)(1.0, 2), jax.jit(lambda: f(1.0, 1))()], [np.sin(2), np.sin(1)])


def test_a_result_does_not_follow_its_argument():
    x = np.zeros(1024)
    same = host.jit(lambda x: x)(x)
    x += 1
    assert not np.any(same)


def test_old_programs_are_freed():
    client, f = jax.devices()[0].client, host.compiled(lambda x: x + 1)
    counts = []
    for size in range(2 * host.MOST_COMPILED):
        f(np.zeros(size))
        counts.append(len(client.live_executables()))
    assert counts[-1] <= counts[host.MOST_COMPILED]
