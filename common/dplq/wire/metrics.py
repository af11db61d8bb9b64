"""Serves Prometheus metrics for either service."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from dplq.errors import InputError
from dplq.wire.address import Address

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry, Metric

Samples = list[tuple[dict[str, str], float]]
"""Values, each with its labels."""

Reading = tuple[str, str, Callable[[], float | Samples]]
"""A name, its help text, and how to read it. A name that ends in `_total` is a counter."""


def serve_metrics(address: Address, readings: Iterable[Reading]) -> "CollectorRegistry":
    """Values are read when scraped, so they cost a tick nothing.

    The registry is a bare one: the default's process metrics could reflect what a plant is doing.
    """
    from prometheus_client import CollectorRegistry, start_http_server
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

    class Readings:
        def collect(self) -> Iterable["Metric"]:
            for name, meaning, read in readings:
                family = (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(name, meaning)
                found = read()
                for labels, value in found if isinstance(found, list) else [({}, found)]:
                    family.add_sample(name, labels, value)
                yield family

    registry = CollectorRegistry()
    registry.register(Readings())
    try:
        start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise InputError(f"Can't serve metrics on {address}: {error.strerror}. Choose another --metrics.") from None
    return registry
