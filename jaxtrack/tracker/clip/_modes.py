"""Which of the network's alternatives hold: each stays alive through the clip, and all its frames decide."""

import numpy as np
from jaxtyping import Float

from jaxtrack.lifting import BONE_GROUPS, Lifted

_PERSISTENCE = 0.25  # seconds over which the network repeats one opinion, which then counts once
_TURNING = 4.0  # radians per second at which a bone commonly turns
_WAVERING = 0.2  # radians by which an alternative moves between frames for no reason
_LEAST_LINK = 1e-3  # the chance of any jump, however far


def decided(lifted: Lifted, times: np.ndarray) -> Lifted:
    """The same alternatives, weighted by forward and backward passes over a chain for each group of bones."""
    gaps = np.diff(times)
    moves = np.sum((lifted.directions[:-1, :, None] - lifted.directions[1:, None]) ** 2, -1) @ BONE_GROUPS.T
    reach = _WAVERING**2 + (_TURNING * gaps[:, None, None, None]) ** 2
    links = np.exp(-0.5 * moves / reach) + _LEAST_LINK
    own = np.exp(lifted.log_weights)
    share = np.minimum(np.append(gaps, gaps[-1:] if len(gaps) else 1) / _PERSISTENCE, 1)
    forward, backward = np.ones((2, *own.shape))
    votes = own ** share[:, None, None]
    for t, link in enumerate(links):
        ahead = np.einsum("ag,abg->bg", forward[t] * votes[t], link)
        forward[t + 1] = ahead / ahead.sum(0)
        behind = np.einsum("abg,bg->ag", links[-1 - t], backward[-1 - t] * votes[-1 - t])
        backward[-2 - t] = behind / behind.sum(0)
    weights = forward * own * backward + 1e-12
    return lifted._replace(log_weights=np.log(weights / weights.sum(1, keepdims=True)))


def moments(
    lifted: Lifted,
) -> tuple[Float[np.ndarray, "frames bones 3"], Float[np.ndarray, "frames bones 3"]]:
    """Each bone's mean direction and its standard deviations, with the doubt between the alternatives."""
    weights, mean = (np.exp(lifted.log_weights) @ BONE_GROUPS)[..., None], lifted.mean
    variance = lifted.sd[..., [0, 0, 1]] ** 2 + (lifted.directions - mean[:, None]) ** 2
    return mean / (np.linalg.norm(mean, axis=-1, keepdims=True) + 1e-6), np.sqrt((weights * variance).sum(1))
