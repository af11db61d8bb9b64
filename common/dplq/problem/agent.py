"""One entry of a scenario: an agent, or `count` agents alike."""

import copy
import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dplq import limits
from dplq.algebra.arrays import (
    Array,
    as_array,
    as_count,
    as_number,
    as_vector,
    describe,
)
from dplq.errors import InputError, under
from dplq.problem.model import Model
from dplq.problem.privacy import Privacy, calibrate_noise

Feedback = Literal["cloud", "local"]
FEEDBACKS: tuple[Feedback, ...] = ("cloud", "local")


class Disturbance:
    """Samples of d, `sample_period` seconds apart. They are interpolated linearly, and the last is held."""

    def __init__(self, values: ArrayLike, sample_period: float) -> None:
        self.values = np.atleast_1d(as_array(values, "values"))
        if self.values.ndim != 1:
            raise InputError(f"must be one series, but is {describe(self.values)}.", "values")
        self.sample_period = as_number(sample_period, "sample_period")

    def at(self, seconds: Array) -> Array:
        last = len(self.values) - 1
        position = np.minimum(seconds / self.sample_period, last)
        before = position.astype(int)
        rise = self.values[np.minimum(before + 1, last)] - self.values[before]
        return np.asarray(self.values[before] + (position - before) * rise)


@dataclass(frozen=True, eq=False)
class Device:
    """A real plant: the `private.plant` block as checked, which only the agent process acts on."""

    settings: dict[str, Any] = field(repr=False)
    safe_input: Array


class Agent:
    """`reference`, `initial_state`, `disturbance` and `device` are private; the rest is public.

    With `count`, the agents are named NAME-1, NAME-2, …, and each vector is either shared or given as
    one row per agent; it defaults to the model's operating state. Agents with the same `site` share a process and a stream. With `feedback="local"` the
    site closes the agent's loop itself, and the cloud only coordinates.
    """

    def __init__(
        self,
        name: str,
        model: Model,
        privacy: Privacy,
        *,
        count: int | None = None,
        site: str | None = None,
        feedback: Feedback = "cloud",
        initial_estimate: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        disturbance: Disturbance | None = None,
        device: Device | None = None,
    ) -> None:
        self.name = _checked_name(name, "name")
        self.site = None if site is None else _checked_name(site, "site")
        if not isinstance(model, Model):
            raise InputError("must be a Model. Wrap a StateSpace with Model.from_system.", "model")
        self.model, self.feedback = model, _checked_feedback(feedback)
        self.numbered = count is not None
        self.count = 1 if count is None else as_count(count, "count")
        self.disturbance, self.device = disturbance, device
        self._protect(privacy)
        self.initial_estimate = self._per_agent(initial_estimate, "initial_estimate")
        with under("private"):
            self.reference = self._per_agent(reference, "reference")
            self.initial_state = self._per_agent(initial_state, "initial_state")
            if disturbance and not model.E.any():
                raise InputError(f"has no way in: give model {model.name} an E.", "disturbance")
            if disturbance and device:
                raise InputError("drives the simulation only, and this agent has a real plant.", "disturbance")
            if device and self.count > 1 and site is None:
                raise InputError("is one device. List agents that each have their own one by one.", "plant")

    @property
    def names(self) -> Iterator[str]:
        return (f"{self.name}-{row + 1}" if self.numbered else self.name for row in range(self.count))

    @property
    def local(self) -> bool:
        return self.feedback == "local"

    def with_feedback(self, feedback: Feedback) -> Self:
        other = copy.copy(self)
        other.feedback = _checked_feedback(feedback)
        return other

    def with_privacy(self, privacy: Privacy) -> Self:
        other = copy.copy(self)
        other._protect(privacy)
        return other

    def single(self, row: int) -> Self:
        """One of this entry's agents, as an entry of its own."""
        if not self.numbered:
            return self
        one = copy.copy(self)
        one.name, one.count, one.numbered = f"{self.name}-{row + 1}", 1, False
        one.initial_estimate, one.reference, one.initial_state = (
            values[row] if values.ndim == 2 else values
            for values in (self.initial_estimate, self.reference, self.initial_state)
        )
        return one

    def digest(self) -> bytes:
        """The model's, changed by local feedback so that a cloud which can't serve that sees another model."""
        return hashlib.sha256(self.model.digest() + b"local").digest() if self.local else self.model.digest()

    def flat(self, values: Array) -> Array:
        """One of this entry's vectors, for all of its agents in turn."""
        return values.ravel() if values.ndim == 2 else np.tile(values, self.count)

    def _protect(self, privacy: Privacy) -> None:
        if not isinstance(privacy, Privacy):
            raise InputError("must be a Privacy(trajectory, reference).", "privacy")
        self.privacy = privacy
        with under("privacy", "trajectory"):
            self.output_noise = calibrate_noise(privacy.trajectory, self.model.C, privacy.calibration)
        with under("privacy", "reference"):
            self.reference_noise = calibrate_noise(privacy.reference, np.eye(self.model.n), privacy.calibration)

    def _per_agent(self, value: ArrayLike | None, key: str) -> Array:
        if value is None:
            return self.model.operating_state
        array = as_array(value, key)
        rows = (self.count, self.model.n)
        if self.count > 1 and (array.shape == rows or (*array.shape, 1) == rows):
            return array.reshape(rows)
        return as_vector(array, key, self.model.n)

    def __repr__(self) -> str:
        return f"<Agent {self.name}: {self.count} × {self.model.name}>"


def _checked_feedback(feedback: Feedback) -> Feedback:
    if feedback not in FEEDBACKS:
        raise InputError(f"must be cloud or local, not {feedback!r}.", "feedback")
    return feedback


def _checked_name(name: str, key: str) -> str:
    """Names become file names and certificate subjects."""
    if not isinstance(name, str) or not name.isprintable() or not 0 < len(name.encode()) <= limits.NAME_BYTES:
        raise InputError(f"must be printable text of 1 to {limits.NAME_BYTES} bytes, not {name!r}.", key)
    if re.search(r'[/\\:*?"<>|]|^[. ]|[. ]$', name):
        raise InputError(
            f'is {name!r}, but becomes a file name: leave out / \\ : * ? " < > |, and dots or spaces at its ends.', key
        )
    return name
