"""The parts of the benchmark for tensor trains.

`renormalizer` needs RENORMALIZER to name a Python that has renormalizer 0.0.11 and NumPy below 2.
"""

import json
import os
import subprocess
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
from dimensions import CHAIN_MEANS, CHAIN_WIDTHS
from trains import CHAIN, plucked

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

# For each number of wells: the end time, the error allowed, and the cheapest settings that were found to meet it.
# Ours are the window, points, rank, steps and local tolerance. Renormalizer's are its states, rank and steps.
RACES = {
    4: (3.14, 1e-4, ((-4, 7), 20, 7, 4, 1e-4), (22, 8, 3)),
    30: (10.0, 2.5e-3, ((-4, 7), 16, 8, 20, 1e-4), (16, 8, 20)),
}


def chain_run(d, until, window, points, rank, steps, tolerance, trajectories=2):
    """A call that runs the chain from a start that is already made."""
    method = bj.methods.tensor([window] * d, points, rank, potential_rank=1, local_tolerance=tolerance)
    state = method.init(plucked(d), CHAIN, trajectories=trajectories, log=True)
    return partial(_final, state, method, until / steps, steps)


@partial(jax.jit, static_argnums=3)
def _final(state, method, dt, steps):
    solution = bj.simulate(state, CHAIN, dt=dt, steps=steps, method=method)
    return solution.final, bj.diagnose(solution).trusted


def cpu_seconds(run):
    began = time.process_time()
    jax.block_until_ready(run())
    return time.process_time() - began


def moments(run):
    final = run()[0]
    return np.stack([bj.observe.mean(final), bj.observe.width(final)])


def expected_moments(d, until):
    """The published means and widths in 4D. In 30D the means alone, from a far finer run."""
    if d == 4:
        return np.stack([CHAIN_MEANS, CHAIN_WIDTHS])
    return moments(chain_run(d, until, (-5, 8), 24, 16, 50, 1e-6))[:1]


def peer():
    script = Path(__file__).with_name("peer_renormalizer.py")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([os.environ["RENORMALIZER"], script], **pipes)


def asked(process, *question):
    print(json.dumps(question), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def renormalizer():
    """CPU time of the steps only. Ours include the measurements for `diagnose`, and two trajectories."""
    if "RENORMALIZER" not in os.environ:
        print("renormalizer: skipped, since RENORMALIZER does not name a Python that has it")
        return
    with peer() as process:
        for d, (until, allowed, ours, theirs) in RACES.items():
            expected = expected_moments(d, until)
            alone, followed = (chain_run(d, until, *ours, trajectories=count) for count in (2, 1000))
            jax.block_until_ready((alone(), followed()))
            answers, times = [], []
            for _ in range(5 if d == 4 else 1):
                answers.append(asked(process, d, until, *theirs))
                times.append([answers[-1]["steps"], cpu_seconds(alone), cpu_seconds(followed)])
            their_time, our_time, with_paths = np.median(times, 0)
            found = np.array([moments(alone), [answers[-1]["means"], answers[-1]["widths"]]])
            errors = np.abs(found[:, : len(expected)] - expected).max((1, 2))
            print(
                f"{d}D, to {allowed:g}: Renormalizer {errors[1]:.1e} in {their_time:.3g} s; "
                f"ours {errors[0]:.1e} in {our_time:.3g} s, {their_time / our_time:.1f} times as fast; "
                f"1,000 trajectories add {with_paths - our_time:.2g} s",
                flush=True,
            )


def train_dimensions():
    """The longer chain's race, at two lengths."""
    until, _, ours, _ = RACES[30]
    for d in (30, 100):
        run = chain_run(d, until, *ours)
        compiled = run.func.lower(*run.args).compile()
        seconds, size = cpu_seconds(partial(compiled, *run.args[:3])), compiled.memory_analysis().temp_size_in_bytes
        print(f"tensor, d = {d}: {seconds:.3g} s to t = {until:g}, {size / 1e6:.1f} MB", flush=True)


PARTS = [renormalizer, train_dimensions]
