"""The Morse chain by Renormalizer, which needs NumPy below 2 and so runs in a Python of its own.

It reads one JSON list a line, [d, until, states, rank, steps], and answers each with a line of JSON.
"""

import json
import logging
import sys
import time

import numpy as np

logging.disable(logging.INFO)
from renormalizer import BasisSHO, Model, Mpo, Mps, Op  # noqa: E402
from renormalizer.utils import CompressConfig, CompressCriteria, EvolveConfig, EvolveMethod  # noqa: E402


class MorseMode(BasisSHO):
    def op_mat(self, op):
        if getattr(op, "symbol", op) != "morse":
            return super().op_mat(op)
        x, vectors = np.linalg.eigh(BasisSHO(self.dof, self.omega, 2 * self.nbas).op_mat("x"))
        matrix = vectors * 12.5 * (1 - np.exp(-0.2 * x)) ** 2 @ vectors.T
        return getattr(op, "factor", 1) * matrix[: self.nbas, : self.nbas]


def run(d, until, states, rank, steps):
    began = time.process_time()
    terms = [Op("p^2", k, 0.5) for k in range(d)] + [Op("morse", k) for k in range(d)]
    terms += [Op("x x", [k, k + 1], 0.3) for k in range(d - 1)]
    model = Model([MorseMode(k, 1.0, states) for k in range(d)], terms)
    hamiltonian = Mpo(model)
    coherent = np.exp(-0.25) * np.cumprod(np.append(1, np.sqrt(0.5 / np.arange(1, states))))
    wave = Mps.hartree_product_state(model, {0: coherent.tolist()})
    wave.compress_config = CompressConfig(CompressCriteria.fixed, max_bonddim=rank)
    wave.evolve_config = EvolveConfig(EvolveMethod.tdvp_ps)
    wave = wave.expand_bond_dimension(hamiltonian, include_ex=False)
    ready = time.process_time()
    for _ in range(steps):
        wave = wave.evolve(hamiltonian, until / steps)
    done = time.process_time()
    means, squares = (np.real(wave.expectations([Mpo(model, Op(name, k)) for k in range(d)])) for name in ("x", "x^2"))
    widths = np.sqrt(squares - means**2)
    return {"means": means.tolist(), "widths": widths.tolist(), "start": ready - began, "steps": done - ready}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(run(*json.loads(line))), flush=True)
