"""Logs an alarm when it is raised and when it is over, for either service."""

import logging
from collections.abc import Mapping

from dplq.errors import listed

_MOST_NAMED = 10


class AlarmLog:
    def __init__(self, log: logging.Logger) -> None:
        self._log, self._raised = log, dict[str, str]()

    def note(self, alarms: Mapping[str, str]) -> None:
        """All that are raised now: the cause of each, by what it is about."""
        new = [about for about in alarms if about not in self._raised]
        for about in new[:_MOST_NAMED]:
            self._log.warning("ALARM, %s: %s", about, alarms[about])
        if len(new) > _MOST_NAMED:
            self._log.warning("And %d more alarms.", len(new) - _MOST_NAMED)
        if over := [about for about in self._raised if about not in alarms]:
            self._log.info("Alarm over: %s.", listed(over, _MOST_NAMED))
        self._raised = dict(alarms)
