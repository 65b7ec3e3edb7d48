"""One scrape's worth of Prometheus metrics, read from what the server counts anyway."""

from collections.abc import Iterable, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pfs.core.names import printable
from pfs.service.web import Reply

Values = float | Mapping[str, float]
"""One value, or one for each value of a label."""


class Scrape(Collector):
    def __init__(self) -> None:
        self._families: list[Metric] = []

    def gauge(self, name: str, meaning: str, values: Values, label: str = "") -> None:
        self._add(GaugeMetricFamily, name, meaning, values, label)

    def counter(self, name: str, meaning: str, values: Values, label: str = "") -> None:
        self._add(CounterMetricFamily, name, meaning, values, label)

    def collect(self) -> Iterable[Metric]:
        return self._families

    def reply(self) -> Reply:
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        return Reply(generate_latest(registry), 200, "text/plain; version=0.0.4; charset=utf-8")

    def _add(
        self,
        kind: type[GaugeMetricFamily | CounterMetricFamily],
        name: str,
        meaning: str,
        values: Values,
        label: str,
    ) -> None:
        family = kind(f"pfs_{name}", meaning, labels=[label] if label else [])
        if isinstance(values, Mapping):
            for key, value in values.items():
                family.add_metric([printable(key)], value)
        else:
            family.add_metric([], values)
        self._families.append(family)
