"""Logs a site when its reports stop and when they are back for good, and not on the rounds between."""

import logging
from collections.abc import Collection

from dplq.errors import listed
from dplq_cloud.loop.remote_site import RemoteSite

log = logging.getLogger(__name__)

_STEADY_ROUNDS = 10
_MOST_NAMED = 10


class MissedReportLog:
    def __init__(self) -> None:
        self._last_missed: dict[RemoteSite, int] = {}

    def note(self, number: int, absent: Collection[RemoteSite]) -> None:
        if gone := [remote for remote in absent if remote not in self._last_missed]:
            log.warning("No report from %s at tick %d: predicting until there is one.", named(gone), number)
        self._last_missed |= dict.fromkeys(absent, number)
        if back := [remote for remote, missed in self._last_missed.items() if number == missed + _STEADY_ROUNDS]:
            log.info("Reports from %s have been in use since tick %d.", named(back), number - _STEADY_ROUNDS + 1)
            for remote in back:
                del self._last_missed[remote]


def named(remotes: Collection[RemoteSite]) -> str:
    return listed(sorted(remote.name for remote in remotes), _MOST_NAMED)
