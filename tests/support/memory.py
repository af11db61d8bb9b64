"""Sites whose state is kept in memory, for driving the cores without processes."""

from contextlib import ExitStack
from pathlib import Path

from dplq_agent.startup import start_site
from dplq_agent.store import decoded, encoded


class MemoryStore:
    data = None

    def load(self):
        return self.data and decoded(self.data, Path("memory"))

    def save(self, state):
        self.data = encoded(state)


class MemorySite:
    def __init__(self, site, part, seed=0):
        self.site, self.part, self.store = site, part, MemoryStore()
        self.start(seed)

    def start(self, seed):
        """As after `kill -9`, unless `stop` came first."""
        self._lifetime = ExitStack()
        started = self._lifetime.enter_context(start_site(self.site.name, self.part, self.store, seed=seed))
        self.core, self.plant = started.core, started.simulation

    def stop(self):
        self._lifetime.close()

    def release(self):
        if not self.core.released:
            self.core.release(self.plant.measure())

    def finish(self):
        step = self.core.finish()
        self.plant.apply(step.u)
        return step
