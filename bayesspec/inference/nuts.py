"""NUTS by nutpie, in coordinates whitened at the mode."""

import time

import numpy as np
import xarray as xr

from bayesspec.inference.density import LogDensity, whitened
from bayesspec.inference.mode import Mode
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.progress import bar
from bayesspec.runtime.threads import thread_count

_STATS = ("diverging", "energy", "logp", "depth", "n_steps", "step_size", "mean_tree_accept")
_ARVIZ_NAMES = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
_WORTH_THREADS = 8e-5  # seconds a gradient; below this, passing the GIL costs more than it gains


def run_nuts(
    log_density: LogDensity,
    mode: Mode,
    *,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    rng: np.random.Generator,
    every: int = 1,
) -> tuple[Array, xr.Dataset]:
    """Unconstrained draws, shape (chains, draws, size), and the sampler's statistics.

    One iteration in `every` is kept. It counts as divergent if any that it stands for was.
    """
    import nutpie  # which imports ArviZ and matplotlib

    from bayesspec.inference.callbacks import nutpie_model

    draws *= every
    centre, root = mode.point, mode.root
    size = len(centre)
    longest = np.maximum(np.linalg.norm(root, axis=0), 1)

    in_white = whitened(log_density, centre, root)

    def start(seed: int | None) -> Array:
        return np.random.default_rng(seed).uniform(-1, 1, size) / longest

    began = time.perf_counter()
    for _ in range(5):
        in_white(np.zeros(size))
    slow = (time.perf_counter() - began) / 5 > _WORTH_THREADS

    errors: list[BaseException] = []
    with bar("Sampling", chains * (tune + draws)) as meter:
        try:
            trace = nutpie.sample(
                nutpie_model(in_white, size, start, meter.update, errors),
                draws=draws,
                tune=tune,
                chains=chains,
                cores=min(thread_count(), chains) if slow else 1,
                seed=int(rng.integers(2**62)),
                target_accept=target_accept,
                save_warmup=False,
                progress_bar=False,
            )
        finally:
            if errors:
                raise errors[0]
    z = trace.posterior["z"].to_numpy()
    if z.shape[:2] != (chains, draws) or np.isnan(z).any():
        raise KeyboardInterrupt  # nutpie swallows the interrupt and returns part of a trace
    stats = {
        _ARVIZ_NAMES.get(name, name): (("chain", "draw"), trace.sample_stats[name].to_numpy())
        for name in _STATS
    }
    kept = xr.Dataset(stats).isel(draw=slice(None, None, every)).copy(deep=True)
    kept["diverging"][:] = stats["diverging"][1].reshape(chains, -1, every).any(axis=-1)
    return centre + z[:, ::every] @ root, kept
