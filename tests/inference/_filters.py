"""One of each kind of filter, made from a model."""

import jaxtrack as jt

FILTERS = {
    "kalman": jt.kalman_filter,
    "extended": jt.extended_kalman_filter,
    "unscented": jt.unscented_kalman_filter,
    "parallel": jt.parallel_kalman_filter,
    "ensemble": lambda model: jt.ensemble_kalman_filter(model, 1000),
    "quasi-monte-carlo": jt.quasi_monte_carlo_filter,
    "particle": jt.particle_filter,
    "auxiliary": lambda model: jt.auxiliary_filter(model, resampling="residual"),
    "rao-blackwellised": lambda model: jt.rao_blackwellised_filter(
        model.initial, model.transition, lambda s: model
    ),
    "resample-move": jt.resample_move_filter,
    "tempered": lambda model: jt.tempered_filter(model, kernel=jt.HMCMove()),
    "annealed": lambda model: jt.annealed_filter(model, variant="motion"),
    "fixed-lag": lambda model: jt.fixed_lag_smoother(jt.particle_filter(model), 2),
    "hmc": jt.hmc_filter,
    "gaussian-hmc": jt.gaussian_hmc_filter,
    "map": jt.map_filter,
    "gauss-newton": jt.gauss_newton_filter,
    "swarm": jt.swarm_filter,
}
