"""The office of the rcbsim package, which follows ISO 13790 an hour at a time, as a plant for dplq."""

import math

from rcbsim.building_physics import Zone


class Office:
    """It is `outside` °C on average, and 4 K warmer at 15:00. The heater gives `heater` times what is asked, in kW."""

    def __init__(self, outside=5, heater=1, swing=4):
        self._zone, self._outside, self._heater, self._swing = Zone(), outside, heater, swing
        self.hour, self.mass, self.air = 0, 18, 18

    def measure(self):
        return [self.air]

    def apply(self, inputs):
        outside = self._outside + self._swing * math.cos(2 * math.pi * (self.hour - 15) / 24)
        _, self.air, _ = self._zone.calc_temperatures_crank_nicolson(
            1000 * self._heater * inputs[0], 0, 0, outside, self.mass
        )
        self.hour, self.mass = self.hour + 1, self._zone.t_m_next

    def close(self):
        pass


def linearised():
    """A, B and E of the state [air, mass], from single steps of the simulator."""

    def step(mass, power, outside):
        office = Office(outside, swing=0)
        office.mass = mass
        office.apply([power])
        return [office.air, office.mass]

    air, mass = step(1, 0, 0)
    return {"A": [[0, air], [0, mass]], "B": step(0, 1, 0), "E": step(0, 0, 1)}
