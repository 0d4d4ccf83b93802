"""Random problems in 1D to 3D, put together from starts, potentials, domains, fields, absorbers and drives.

A problem is drawn in units where its mass and its lengths are near one. A `View` writes it down in another way.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import bohmjax as bj

DIMENSIONS = {1: 0.87, 2: 0.115, 3: 0.015}  # And how often each is drawn. The time is spent about evenly.
KINDS = {"open": 0.55, "walls": 0.22, "ring": 0.17, "half line": 0.06}
SMOOTH_TERMS = {"slope": 0.35, "well": 0.35, "quartic": 0.12, "bump": 0.35, "grating": 0.2, "step": 0.15, "core": 0.15}
SHARP_TERMS = {"square": 0.06, "kink": 0.03}
DRIVES = {"shaken": 0.035, "pulsed": 0.02, "switched": 0.035}
IMAGES = 2  # On each side. Those further out are below the rounding.
TIGHTEST = {1: 3e-7, 2: 3e-5, 3: 1e-3}  # Of the accuracies that are drawn,
TIGHTEST_IF_ROUGH = {1: 1e-3, 2: 1e-2, 3: 2e-2}  # and where V or the start has a jump or a kink.


class View(NamedTuple):
    """The same physics in other units, from a place that moves, with another scale, zero of energy and gauge."""

    length: float = 1.0
    mass: float = 1.0
    origin: np.ndarray | float = 0.0
    speed: np.ndarray | float = 0.0
    log_scale: complex = 0j
    constant: float = 0.0
    gauge: float = 0.0
    begin: float = 0.0  # The time of the problem at which this view's clock starts.

    @property
    def time(self):
        return self.mass * self.length**2

    def own_place(self, x, t):
        """Where the problem has the point that this view has at x."""
        return x / self.length - self.origin - self.speed * t


class Problem(NamedTuple):
    kinds: tuple
    half_lengths: np.ndarray
    masses: np.ndarray
    packets: np.ndarray  # `(2, 3, d)`: the centres, widths and momenta of two.
    weights: np.ndarray  # `(2, components)`.
    terms: dict  # Of V, by name: a height, a width and a direction.
    absorption: float
    field: np.ndarray  # A constant A, a magnetic field, and a laser's A.
    has_cusp: bool
    ignores_ends: bool  # Then V may jump at a ring's seam, and the start may have a kink there or bend at a wall.
    until: float
    accuracy: float

    @classmethod
    def drawn(cls, random):
        def chosen(chances, size=None):
            return random.choice(list(chances), size, p=list(chances.values()))

        d, draw = int(chosen(DIMENSIONS)), random.uniform
        kinds, half_lengths = tuple(chosen(KINDS, d).tolist()), draw(3, 6, d)
        packets = np.stack([draw(-1.2, 1.2, (2, d)), draw(0.5, 1.2, (2, d)), draw(-2, 2, (2, d)) / d], 1)
        weights = np.exp(2j * np.pi * draw(size=(2, 1 + (draw() < 0.06)))) * [[1], [draw() * (draw() < 0.4)]]
        until = draw(0.2, 2.5) / d
        if d < 3 and draw() < 0.08:  # A narrow part, for as long as it takes to spread over the wide one.
            narrower = 10 ** draw(0.5, 2.5 if d == 1 else 1)
            packets[1, 1], weights[1], until = packets[1, 1] / narrower, draw(0.3, 3), until / narrower
        chances = SMOOTH_TERMS | {name: chance / d for name, chance in (SHARP_TERMS | DRIVES).items()}
        terms = {
            name: (draw(0.2, 1.5), draw(0.5, 1.5), _unit(random.normal(size=d)))
            for name, chance in chances.items()
            if draw() < chance
        }
        field = draw(-1, 1, 3) * (draw(size=3) < [0.04, 0.25 * (d > 1), 0.02])
        has_cusp, absorption = d == 1 and draw() < 0.015, draw(0.3, 2) * (draw() < 0.06)
        ignores_ends = set(kinds) != {"open"} and draw() < 0.15 / d
        is_rough = has_cusp or ignores_ends or terms.keys() & SHARP_TERMS
        tightest = (TIGHTEST_IF_ROUGH if is_rough else TIGHTEST)[d]
        accuracy = np.exp(draw(np.log(tightest), np.log(3e-2 if is_rough else 1e-2)))
        masses = draw(0.7, 1.5, d)
        return cls(
            kinds,
            half_lengths,
            masses,
            packets,
            weights,
            terms,
            absorption,
            field,
            has_cusp,
            ignores_ends,
            until,
            accuracy,
        )

    def __str__(self):
        extras = {
            "absorber": self.absorption,
            "constant A": self.field[0],
            "magnetic field": self.field[1],
            "laser": self.field[2],
            "cusp": self.has_cusp,
            "rough ends": self.ignores_ends,
            "narrow part": self.packets[1, 1].max() < 0.4,
            "two components": self.weights.shape[1] > 1,
        }
        parts = [*self.kinds, *self.terms, *(name for name, is_there in extras.items() if is_there)]
        return f"{', '.join(parts)}; to {self.until:.2g} at {self.accuracy:.0e}"

    @property
    def form(self):
        """Problems of one form share their compiled programs."""
        groups = [bool(self.terms.keys() & group) for group in (SHARP_TERMS, DRIVES)]
        extras = self.field.any(), self.field[2] != 0, self.absorption > 0, self.has_cusp, self.ignores_ends
        return len(self.kinds), self.weights.shape[1], *extras, *groups, self.kinds

    def _is(self, kind):
        return np.array(self.kinds) == kind

    def _chord(self, x):
        """On a ring, a coordinate that closes smoothly."""
        return jnp.where(self._is("ring"), self.half_lengths / np.pi * jnp.sin(np.pi * x / self.half_lengths), x)

    def start(self, x):
        """Each packet has its images past the ends, so that it goes on smoothly there."""
        (centres, widths, momenta), half = self.packets.swapaxes(0, 1), self.half_lengths
        images = 0 if set(self.kinds) == {"open"} else IMAGES
        turns = np.arange(-images, images + 1)[:, None, None]
        is_even = turns % 2 == 0
        places = jnp.where(self._is("ring") | is_even, x, -x) + 2 * half * turns
        signs = np.select(
            [self._is("ring"), self._is("walls"), self._is("half line") & (turns == -1)],
            [1 + 0 * turns, 2 * is_even - 1, -1],
            turns == 0,
        )
        apart = (places - centres) / widths
        packets = jnp.exp(-(abs(apart) if self.has_cusp else apart**2 / 4) + 1j * momenta * (places - centres))
        node = jnp.cos(np.pi / 2 * jnp.minimum(x / half, np.where(self._is("half line"), 0, 1)))
        plain = packets[images] * jnp.where(self._is("open"), 1, node)
        return jnp.where(np.array(self.ignores_ends), plain, (signs * packets).sum(0)).prod(1) @ self.weights

    def potential(self, x, t):
        """A group of terms is written out whole, so that problems share their compiled programs."""
        x, shapes = jnp.where(np.array(self.ignores_ends), x, self._chord(x)), _shapes(t / self.until)
        names = [name for group in (SHARP_TERMS, DRIVES) if self.terms.keys() & group for name in group]
        names, absent = [*SMOOTH_TERMS, *names], (0.0, 1.0, np.zeros(len(x)))
        heights, widths, ways = map(np.array, zip(*(self.terms.get(name, absent) for name in names), strict=True))
        value = heights @ jnp.stack([shapes[name](y) for name, y in zip(names, ways @ x / widths, strict=True)])
        if self.absorption:  # It begins smoothly, some units from the origin.
            value = value - 1j * self.absorption * (1 + jnp.tanh(((x**2).sum() - 25) / 16)) ** 2
        if self.weights.shape[1] == 1:
            return value
        return value * np.eye(2) + jnp.tanh(x[0]) / 2 * np.diag([1, -1]) + jnp.exp(-(x[-1] ** 2)) / 3 * (1 - np.eye(2))

    def vector_potential(self, x, t):
        along_first = (
            self.field[0]
            + self.field[1] * self._chord(x)[-1]
            + (self.field[2] * jnp.sin(2 * t) if self.field[2] else 0)
        )
        return along_first * (np.arange(len(x)) == 0)

    def _gauge(self, x):
        """A phase that closes round any ring, and its gradient."""
        turn = (np.pi * x / self.half_lengths).sum()
        return jnp.sin(turn), jnp.cos(turn) * np.pi / self.half_lengths

    def log_factor(self, view, x, t):
        """The logarithm of the view's ψ over the problem's, at the problem's place and time."""
        boost = (self.masses * view.speed * (x + view.speed * t / 2)).sum()
        return view.log_scale + 1j * (boost + view.gauge * self._gauge(x)[0] - view.constant * t)

    def question(self, view):
        """The arguments of `solve`."""
        is_driven = bool(self.terms.keys() & DRIVES or np.any(view.speed))
        view = view._replace(origin=view.origin + 0 * self.masses, speed=view.speed + 0 * self.masses)

        def at_point(function):
            def seen(x, t=0.0):
                t = view.begin + t / view.time
                return function(view.own_place(jnp.atleast_1d(x), t), t)

            return seen

        @at_point
        def start(x, t):
            return (self.start(x) * jnp.exp(self.log_factor(view, x, t))).squeeze()

        @at_point
        def potential(x, t):
            value = self.potential(x, t)
            return (value + view.constant * (np.eye(2) if value.ndim else 1)) / view.time

        @at_point
        def vector_potential(x, t):
            return ((self.vector_potential(x, t) + view.gauge * self._gauge(x)[1]) / view.length).squeeze()

        def of(function, reads_time):
            return (lambda x, t: function(x, t)) if reads_time else lambda x: function(x)

        lows, highs = view.length * (view.origin + np.array([[-1], [1]]) * self.half_lengths)
        domain = tuple(_interval(*each) for each in zip(self.kinds, lows, highs, strict=True))
        system = bj.System(
            of(potential, is_driven),
            (view.mass * self.masses).squeeze(),
            domain=domain if len(domain) > 1 else domain[0],
            vector_potential=of(vector_potential, self.field[2]) if self.field.any() or view.gauge else None,
        )
        near = view.length * (view.origin + self.packets[:, 0])
        return {"psi0": of(start, False), "system": system, "until": self.until * view.time, "near": near}


def _unit(vector):
    return vector / np.linalg.norm(vector)


def _interval(kind, low, high):
    ends = {"walls": (low, high), "half line": (low, np.inf)}
    return (
        None if kind == "open" else bj.domains.periodic(low, high) if kind == "ring" else bj.domains.walls(*ends[kind])
    )


def _shapes(share):
    """Functions of one coordinate, when this share of the run has passed."""
    return {
        "slope": lambda y: y,
        "well": lambda y: y**2 / 2,
        "quartic": lambda y: y**4 / 60,
        "bump": lambda y: 2 * jnp.exp(-((y - 1) ** 2)),
        "grating": lambda y: jnp.cos(2 * y),
        "step": lambda y: jnp.tanh(2 * y),
        "core": lambda y: -1 / jnp.sqrt(y**2 + 0.5),
        "square": lambda y: jnp.where(abs(y - 1) < 0.7, 1.5, 0.0),
        "kink": lambda y: abs(y - 0.5),
        "shaken": lambda y: y * jnp.sin(7 * share) / 2,
        "pulsed": lambda y: 5 * jnp.sin(y) * jnp.exp(-(((share - 0.4) / 0.03) ** 2)),
        "switched": lambda y: jnp.where((share > 0.3) & (share < 0.85), y, 0.0),
    }
