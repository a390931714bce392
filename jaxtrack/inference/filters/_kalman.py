"""Kalman, extended and unscented filters, and their smoother.

They carry a Cholesky factor, and update it by orthogonal transformations wherever rounding matters. So the
covariance stays positive in float32 when observations are many orders sharper than the prior. Over a
long sequence, a model with constant matrices is spared that work while its covariance is steady.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack._numerics.dependence import depends_on_argument
from jaxtrack._numerics.derivative import unless_differentiated
from jaxtrack._numerics.linalg import pseudo_inverse, solve_triangular, triangularise
from jaxtrack._numerics.pieces import anywhere_in_batch
from jaxtrack._numerics.products import with_small_products_looped
from jaxtrack.inference._checks import check_like, check_range
from jaxtrack.inference._draw_health import DrawHealth, warn_of_health
from jaxtrack.inference._emission import check_emission, emit, match_observation
from jaxtrack.inference._filter import Filter, Info, innermost_filter, innermost_state
from jaxtrack.inference._health import Health
from jaxtrack.inference._model import Model, transition
from jaxtrack.inference._run import Result, check_sequences, warn_of_forgotten_inputs
from jaxtrack.inference._tree import (
    compiled,
    concatenate,
    flatten,
    length,
    one_row,
    rows_of,
    select,
    take,
    unflatten,
)
from jaxtrack.inference.distributions._angles import shortest
from jaxtrack.inference.distributions._basic import HALF_LOG_2PI
from jaxtrack.inference.distributions._linearise import (
    Linearised,
    Taylor,
    Unscented,
    check_real,
    joint_factor,
    joint_root,
    mean_of,
    root_of,
)
from jaxtrack.inference.distributions._normal import MultivariateNormal
from jaxtrack.inference.filters._assumed_density import GaussianHMCFilter, GaussianHMCState
from jaxtrack.inference.filters._steady_state import FEWEST_STEPS, Step, steady_scan
from jaxtrack.inference.smoothing._soundness import smoother_health

_FEWEST_ROWS_SQUARED = 16  # from which a Cholesky factor, with its check, is clearly quicker than QR
_ROUNDING_STEPS = 16  # by which a value that is fixed exactly may be off
_LEAST_SOLVABLE_PIVOT = 1e-3  # of its row's length: far above what a pseudo-inverse would count as zero


class BackwardKernel(NamedTuple):
    """A state given a later one is N(shift + gain × later, root rootᵀ), each less its filtered mean."""

    gain: Float[Array, "d d"]
    shift: Float[Array, " d"]
    root: Float[Array, "d d"]

    def after(self, later: "BackwardKernel") -> "BackwardKernel":
        gain, shift, root = with_small_products_looped(lambda: [self.gain @ part for part in later])
        wide = jnp.hstack([root, self.root])
        if len(wide) < _FEWEST_ROWS_SQUARED:
            return BackwardKernel(gain, self.shift + shift, triangularise(wide))
        return BackwardKernel(gain, self.shift + shift, joint_root(wide[:0], wide[:0, :0], wide))


class GaussianFilter(Filter):
    _is_deterministic = True
    model: Model
    linearise: Taylor | Unscented

    @property
    def _backward_linearise(self) -> Unscented | None:
        """What a result must remember for its paths to be drawn, unless that is the usual expansion."""
        return self.linearise if isinstance(self.linearise, Unscented) else None

    @compiled
    def init(
        self, key: PRNGKeyArray, observation: PyTree, input: PyTree = None
    ) -> tuple[MultivariateNormal, Info]:
        initial = check_real("initial", self.model.initial)
        return self._update(mean_of(initial), root_of(initial), observation, input)

    @compiled
    def step(
        self, key: PRNGKeyArray, state: MultivariateNormal, observation: PyTree, input: PyTree = None
    ) -> tuple[MultivariateNormal, Info]:
        mean, image, noise, _ = predict_normal(self, state, input)
        factor = jnp.hstack([image, noise])
        # A prediction that is not finite leaves the belief as it was, for later steps to start from.
        broken = ~jnp.all(jnp.isfinite(flatten(mean) + jnp.sum(factor, axis=1)))
        before = jnp.pad(state.cholesky, ((0, 0), (0, noise.shape[1])))
        mean, factor = select(broken, (state.mean, before), (mean, factor))
        return self._update(mean, self.linearise.prepare(factor), observation, input, broken)

    def _update(
        self,
        mean: PyTree,
        factor: Float[Array, "d k"],
        observation: PyTree,
        input: PyTree,
        broken: Any = False,
    ) -> tuple[MultivariateNormal, Info]:
        expected = self.linearise(lambda x: emit(self.model.log_likelihood, x, input), mean, factor)
        values = flatten(match_observation(observation, expected.mean))
        shift, root, log_evidence = condition(expected, factor, jnp.where(broken, jnp.inf, values))
        info = Info(log_evidence=log_evidence, failed=~jnp.isfinite(log_evidence))
        return MultivariateNormal(unflatten(flatten(mean) + shift, mean), cholesky=root), info

    def _may_settle(self, steps: int, mean: PyTree, input: PyTree, *, emission: bool) -> bool:
        """Whether the sequence is long, and no matrix or noise can depend on the state or on the input."""
        if type(self) is not GaussianFilter or not isinstance(self.linearise, Taylor) or steps < FEWEST_STEPS:
            return False

        def matrices(given: tuple) -> list:
            identity = jnp.eye(len(flatten(mean)), dtype=flatten(mean).dtype)
            parts = [lambda x: transition(self.model, x, given[1])]
            parts += [lambda x: emit(self.model.log_likelihood, x, given[1])] * emission
            return [self.linearise(part, given[0], identity)[1:3] for part in parts]

        return not depends_on_argument(matrices, (mean, input))

    def _scan_steps(self, step: Callable, row: Callable, state: Any, items: tuple) -> tuple[Any, Any]:
        plain, (observations, inputs) = functools.partial(jax.lax.scan, step, state, items), items[1]
        if not (steps := length(items)) or not self._may_settle(
            steps, state.mean, rows_of(inputs, 0), emission=True
        ):
            return plain()

        def full(state: MultivariateNormal, item: tuple) -> tuple:
            state, info = self.step(item[0], state, *item[1])
            return state, row(state, info), ~info.failed

        def shortcut() -> tuple:
            gaps = jnp.isnan(jax.vmap(flatten)(observations))
            repeats = jnp.all(gaps == jnp.roll(gaps, 1, axis=0), axis=1)
            return steady_scan(full, functools.partial(_hold_filter, self, row), state, items, repeats)

        return unless_differentiated(shortcut, plain)

    def _map_steps(self, function: Callable, items: PyTree) -> PyTree:
        return jax.lax.map(function, items)

    def _accumulate_back(self, kernels: BackwardKernel) -> BackwardKernel:
        """Each step's kernel after all the later ones."""
        nothing = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), kernels)
        return jax.lax.scan(lambda later, own: (own.after(later),) * 2, nothing, kernels, reverse=True)[1]


def _joint_of_seen(
    expected: Linearised, factor: Array, seen: Bool[Array, " m"], root_of_joint: Callable = joint_root
) -> Array:
    """An unseen entry becomes a standard normal that is independent of everything, observed at zero."""
    noise = jnp.hstack([jnp.where(seen[:, None], expected.noise, 0), jnp.diag(~seen).astype(factor.dtype)])
    return root_of_joint(jnp.where(seen[:, None], expected.image, 0), noise, factor)


def _row_sums(expected: Linearised) -> Float[Array, " m"]:
    return jnp.sum(jnp.abs(jnp.hstack([expected.image, expected.noise])), axis=1)


def condition(
    expected: Linearised, factor: Float[Array, "d k"], values: Float[Array, " m"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"], Float[Array, ""]]:
    """The change of the mean, the new Cholesky factor and the log evidence, given these observed values.

    An entry that the prediction and the earlier entries fix exactly is a point mass: it adds nothing if it
    has that value. Otherwise, or if the emission is not finite, the evidence is −∞ and the prediction stands.
    """
    centre, size, eps = flatten(expected.mean), len(values), jnp.finfo(values.dtype).eps
    present, sums = ~jnp.isnan(values), _row_sums(expected)
    residual = jnp.where(present, shortest(jnp.where(present, values, 0) - centre, expected.angles), 0)
    slack = _ROUNDING_STEPS * eps * jnp.where(present, jnp.abs(values) + jnp.abs(centre), 0)
    impossible = jnp.any(
        present & (~jnp.isfinite(residual + sums) | ((sums == 0) & (jnp.abs(residual) > slack)))
    )

    def given(seen: Array, root_of_joint: Callable) -> tuple[Array, Array]:
        joint = _joint_of_seen(expected, factor, seen, root_of_joint)
        return joint, seen & (jnp.diag(joint)[:size] <= _ROUNDING_STEPS * eps * sums) & noiseless

    def whitened(joint: Array, seen: Array, fixed: Array) -> Array:
        root = joint[:size, :size] + jnp.diag(fixed).astype(joint.dtype)
        return solve_triangular(root, jnp.where(seen, residual, 0))

    noiseless = jnp.abs(jnp.diag(expected.noise)) == 0
    seen = present & (sums > 0) & ~impossible
    joint, fixed = given(seen, joint_root)
    white = whitened(joint, seen, fixed)
    impossible |= jnp.any(fixed & (jnp.abs(white) > slack + _ROUNDING_STEPS * eps * sums))
    impossible |= ~jnp.isfinite(jnp.sum(white**2))
    again, seen = jnp.any(seen & (fixed | impossible)), seen & ~fixed & ~impossible

    def without_the_fixed() -> tuple[Array, Array]:
        joint, _ = given(seen, lambda *parts: triangularise(joint_factor(*parts)))
        return joint, whitened(joint, seen, jnp.zeros(size, bool))

    joint, white = jax.lax.cond(anywhere_in_batch(again), without_the_fixed, lambda: (joint, white))
    terms = -0.5 * white**2 - jnp.log(jnp.diag(joint)[:size]) - HALF_LOG_2PI
    log_evidence = jnp.where(impossible, -jnp.inf, jnp.sum(jnp.where(seen, terms, 0)))
    return joint[size:, :size] @ white, joint[size:, size:], log_evidence


def predict_normal(filter: GaussianFilter, state: MultivariateNormal, input: PyTree) -> Linearised:
    prediction = filter.linearise(lambda x: transition(filter.model, x, input), state.mean, state.cholesky)
    return prediction._replace(mean=check_like("the mean of transition", prediction.mean, state.mean))


def _hold_filter(
    filter: GaussianFilter, row: Callable, state: MultivariateNormal, item: tuple
) -> tuple[Step, Float[Array, "d d"]]:
    """A step with the gain that this state and item give, for `steady_scan`."""

    def expect(state: MultivariateNormal, item: tuple) -> tuple[PyTree, Array, Linearised, Array]:
        observation, input = item[1]
        mean, image, noise, _ = predict_normal(filter, state, input)
        factor = jnp.hstack([image, noise])
        expected = filter.linearise(lambda x: emit(filter.model.log_likelihood, x, input), mean, factor)
        return mean, factor, expected, flatten(match_observation(observation, expected.mean))

    _, factor, expected, values = expect(state, item)
    seen, size = ~jnp.isnan(values), len(values)
    joint = _joint_of_seen(expected, factor, seen)
    pivots = jnp.diag(joint)[:size]
    whiten = solve_triangular(joint[:size, :size], jnp.eye(size, dtype=joint.dtype))
    gain, normaliser = joint[size:, :size], jnp.sum(jnp.where(seen, jnp.log(pivots) + HALF_LOG_2PI, 0))
    # An entry that is fixed exactly needs the full step's checks.
    regular = jnp.all(~seen | (pivots > _ROUNDING_STEPS * jnp.finfo(joint.dtype).eps * _row_sums(expected)))

    def quick(state: MultivariateNormal, item: tuple) -> tuple:
        mean, _, expected, values = expect(state, item)  # Only the means are used, and so computed.
        white = whiten @ jnp.where(seen, shortest(values - flatten(expected.mean), expected.angles), 0)
        vector, log_evidence = flatten(mean) + gain @ white, -0.5 * jnp.sum(white**2) - normaliser
        state = MultivariateNormal(unflatten(vector, mean), cholesky=state.cholesky)
        usual = regular & jnp.isfinite(log_evidence + jnp.sum(vector))
        return state, row(state, Info(log_evidence=log_evidence)), usual

    return quick, joint[size:, size:]


def kalman_filter(model: Model) -> GaussianFilter:
    """The exact filter for a linear-Gaussian model. Its state is a `MultivariateNormal`.

    The likelihood must be an `Emission`. The matrices are read off the model by differentiation, so on a
    nonlinear model this is `extended_kalman_filter`.

    Over more than 256 steps, the covariance is held once it has settled, if the matrices and the noise depend
    on neither the state nor the input; a control input is fine. Full steps return when the missing entries
    change or a step fails. Under `vmap` every member must have settled, and under `grad` it is never held.
    """
    return GaussianFilter(check_emission(model, "kalman_filter"), Taylor())


def extended_kalman_filter(model: Model) -> GaussianFilter:
    """The Kalman filter on the model linearised about the current mean, with the noise taken there too."""
    return GaussianFilter(check_emission(model, "extended_kalman_filter"), Taylor())


def unscented_kalman_filter(
    model: Model, *, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0
) -> GaussianFilter:
    """The Kalman filter with moments from 2d + 1 sigma points, α √(d + κ) standard deviations from the mean.

    It needs no derivatives. Noise that depends on the state is averaged over sigma points too. An α far below
    one loses accuracy in float32.
    """
    transform = Unscented(
        check_range("alpha", alpha, 0),
        check_range("beta", beta, 0, closed=True),
        check_range("kappa", kappa, 0, closed=True),
    )
    return GaussianFilter(check_emission(model, "unscented_kalman_filter"), transform)


@compiled
def _update_normal(
    model: Model, prior: MultivariateNormal, observation: PyTree, input: PyTree
) -> tuple[PyTree, Float[Array, "d d"], Info]:
    posterior, info = GaussianFilter(model, Taylor())._update(prior.mean, prior.cholesky, observation, input)
    return posterior.mean, posterior.covariance, info


def update_moments(
    model: Model, mean: PyTree, covariance: Float[Array, "d d"], observation: PyTree, input: PyTree = None
) -> tuple[PyTree, Float[Array, "d d"], Info]:
    """Condition a Gaussian on one observation: the Kalman update, with the `Emission` linearised at the mean.

    The covariance may be singular, and runs over the state's leaves as in `predict_moments`. Entries of the
    observation that are NaN are skipped.

    Returns:
        The new mean and covariance, and an `Info` with the log evidence. If the observation was impossible,
        its `failed` is set and the moments are the old ones.
    """
    prior = MultivariateNormal(mean, covariance)
    return _update_normal(check_emission(model, "update_moments"), prior, observation, input)


def backward_kernel(
    filter: GaussianFilter, state: MultivariateNormal, later_mean: PyTree, input: PyTree
) -> tuple[BackwardKernel, Bool[Array, ""]]:
    """The kernel of one step, and whether its prediction was finite."""
    predicted, image, noise, angles = predict_normal(filter, state, input)
    size = len(image)
    joint = joint_root(image, noise, state.cholesky)
    root, cross, rest = joint[:size, :size], joint[size:, :size], joint[size:, size:]
    spread = jnp.sqrt(jnp.maximum(jnp.sum(root**2, axis=1), jnp.finfo(root.dtype).tiny))

    def if_singular() -> tuple[Array, Array]:
        # A pseudo-inverse, in units of each component's spread, allows components that are known exactly.
        gain = cross @ pseudo_inverse(root / spread[:, None]) / spread[None]
        return gain, triangularise(jnp.hstack([cross - gain @ root, rest]))

    gain, left = jax.lax.cond(
        anywhere_in_batch(~jnp.all(jnp.diag(root) > _LEAST_SOLVABLE_PIVOT * spread)),
        if_singular,
        lambda: (solve_triangular(root.T, cross.T, lower=False).T, rest),
    )
    found = BackwardKernel(gain, gain @ shortest(flatten(later_mean) - flatten(predicted), angles), left)
    # Across a prediction that failed, the filter kept its state.
    kept = BackwardKernel(jnp.eye(size, dtype=gain.dtype), jnp.zeros_like(gain[0]), jnp.zeros_like(gain))
    finite = jnp.all(jnp.isfinite(flatten(found)))
    return select(finite, found, kept), finite


def _last_kernel(root: Float[Array, "d d"]) -> BackwardKernel:
    """The last step has none after it, and keeps its filtered distribution."""
    return BackwardKernel(jnp.zeros_like(root), jnp.zeros_like(root[0]), root)


def backward_kernels(filter: GaussianFilter, history: MultivariateNormal, inputs: PyTree) -> BackwardKernel:
    """A kernel for each step."""
    items = rows_of(history, slice(-1)), *rows_of((history.mean, inputs), slice(1, None))
    kernels = filter._map_steps(lambda item: backward_kernel(filter, *item)[0], items)
    return concatenate([kernels, one_row(_last_kernel(history.cholesky[-1]))])


def smooth_normals(
    filter: GaussianFilter, history: MultivariateNormal, kernels: BackwardKernel
) -> MultivariateNormal:
    def shifted(mean: PyTree, kernel: BackwardKernel) -> MultivariateNormal:
        return MultivariateNormal(unflatten(flatten(mean) + kernel.shift, mean), cholesky=kernel.root)

    return jax.vmap(shifted)(history.mean, filter._accumulate_back(kernels))


def _smooth_steadily(
    filter: GaussianFilter, history: MultivariateNormal, inputs: PyTree
) -> MultivariateNormal:
    """The scan's state is the later step's smoothed distribution, less its filtered mean."""
    roots, steps = history.cholesky, length(history)

    def around(step: Array) -> tuple:
        return take(history, step), *take((history.mean, inputs), step + 1)

    def results(step: Array, shift: Array, root: Array) -> tuple[MultivariateNormal, MultivariateNormal]:
        mean = take(history.mean, step)
        smoothed = MultivariateNormal(unflatten(flatten(mean) + shift, mean), cholesky=root)
        return MultivariateNormal(shift, cholesky=root), smoothed

    def back(kernel: BackwardKernel, later: MultivariateNormal) -> BackwardKernel:
        return kernel.after(BackwardKernel(jnp.zeros_like(kernel.gain), later.mean, later.cholesky))

    def full(later: MultivariateNormal, step: Array) -> tuple:
        kernel, finite = backward_kernel(filter, *around(step))
        kernel = back(select(step == steps - 1, _last_kernel(roots[-1]), kernel), later)
        return *results(step, kernel.shift, kernel.root), finite

    def hold(later: MultivariateNormal, step: Array) -> tuple[Step, Array]:
        kernel, finite = backward_kernel(filter, *around(step))

        def quick(later: MultivariateNormal, step: Array) -> tuple:
            state, later_mean, input = around(step)
            predicted, _, _, angles = predict_normal(filter, state, input)
            shift = kernel.gain @ (shortest(flatten(later_mean) - flatten(predicted), angles) + later.mean)
            return *results(step, shift, later.cholesky), finite & jnp.isfinite(jnp.sum(shift))

        return quick, back(kernel, later).root

    repeats = jnp.append(jnp.all(roots[:-1] == roots[1:], axis=(1, 2)), False)
    nothing = MultivariateNormal(jnp.zeros_like(roots[0, 0]), cholesky=jnp.zeros_like(roots[0]))
    return steady_scan(full, hold, nothing, jnp.arange(steps), repeats, reverse=True)[1]


@compiled
def _smooth(filter: GaussianFilter, history: MultivariateNormal, inputs: PyTree) -> MultivariateNormal:
    def plain() -> MultivariateNormal:
        return smooth_normals(filter, history, backward_kernels(filter, history, inputs))

    if filter._may_settle(length(history), *rows_of((history.mean, inputs), 0), emission=False):
        return unless_differentiated(lambda: _smooth_steadily(filter, history, inputs), plain)
    return plain()


class SmoothedNormals(MultivariateNormal):
    """Each step's normal given all the observations. Time leads every leaf, so a step can be sliced out."""

    _filter_health: Health | None

    def __init__(self, normals: MultivariateNormal, filter_health: Health | None) -> None:
        self.mean, self.cholesky, self._filter_health = normals.mean, normals.cholesky, filter_health

    @property
    def health(self) -> DrawHealth:
        """Whether they can be believed; `health.ok` sums it up."""
        return _normals_health(self.mean, self._filter_health, max(self.cholesky.ndim - 3, 0))

    def sample(self, key: PRNGKeyArray) -> PyTree:
        if math.prod(self.cholesky.shape[:-2]) > 1:
            raise InputError(
                "these normals describe each step alone; draw whole paths by "
                "backward_simulation(key, model, result, inputs)"
            )
        return super().sample(key)


@compiled
def _normals_health(means: PyTree, filter_health: Health | None, batch_axes: int) -> DrawHealth:
    return smoother_health(means, filter_health, batch_axes)


def saved_normals(saved: Any) -> MultivariateNormal | None:
    """The saved states of one run of a Kalman or Gaussian HMC filter, as normals; or None for any others."""
    if isinstance(saved, GaussianHMCState) and saved.covariance.ndim == 3:
        return jax.vmap(lambda state: state.normal)(saved)
    return saved if isinstance(saved, MultivariateNormal) and saved.cholesky.ndim == 3 else None


def kalman_smoother(filter: Filter, result: Result, inputs: PyTree = None) -> SmoothedNormals:
    """The Rauch-Tung-Striebel smoother that matches a Kalman, extended, unscented or Gaussian HMC filter.

    `result` comes from `run(filter, ..., save=True)`, with the same inputs. The answer has a row per step in
    its `mean`, `sd` and `covariance`. It warns of each kind of trouble in its `health`.
    `backward_simulation` draws whole paths from the same result.
    """
    filter, history = innermost_filter(filter), saved_normals(innermost_state(getattr(result, "saved", None)))
    if isinstance(filter, GaussianHMCFilter):
        filter = GaussianFilter(filter.model, Taylor())
    if not isinstance(filter, GaussianFilter):
        raise InputError(
            f"kalman_smoother needs a Kalman or Gaussian HMC filter, got {type(filter).__name__}"
        )
    if history is None:
        raise InputError(
            "kalman_smoother needs the result of run(filter, ..., save=True) on one sequence; vmap for more"
        )
    warn_of_forgotten_inputs("kalman_smoother", result, inputs)
    smoothed = SmoothedNormals(_smooth(filter, *check_sequences(history, inputs)), result.health)
    warn_of_health("kalman_smoother", smoothed)
    return smoothed
