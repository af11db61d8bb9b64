"""Works out where a run stood from what its sites bring back, after the cloud has restarted."""

from collections.abc import Sequence

from dplq import limits
from dplq_cloud.loop.remote_site import RemoteSite


def resume(present: Sequence[RemoteSite], fresh: int, ticks: int | None, *, realtime: bool) -> tuple[int, int]:
    """The run's first round and the round to go on with, both `fresh` for a new run.

    A cloud that died while sending a lockstep round's inputs left some sites one round ahead. That round
    is then worked out again, and those sites get a `replay` of the estimate that they had in it.
    """
    brought = {remote: remote.admission.position for remote in present if remote.admission}
    positions = sorted((position for position in brought.values() if position), key=lambda position: position.round)
    if not positions:
        return fresh, fresh
    middle = positions[(len(positions) - 1) // 2]
    first, following = middle.first_round, middle.round + 1
    # It takes most sites to vouch for a run that has an end, unless it broke off in the round it would start with.
    just_begun = fresh - 1 <= first == middle.round <= fresh
    if not (2 * len(positions) > len(present) or just_begun or ticks is None) or following > limits.TICK // 2:
        return fresh, fresh
    if realtime or following < fresh - 1:
        number = max(following, fresh)
        return (fresh, fresh) if ticks and number - first >= ticks else (first, number)
    if ticks and following - first > ticks:
        return fresh, fresh
    reached = {remote: position.round + 1 if position else first for remote, position in brought.items()}
    number = following - 1 if following - 1 in reached.values() else following
    for remote, own in reached.items():
        if own == number + 1:
            remote.replay()
    return first, number
