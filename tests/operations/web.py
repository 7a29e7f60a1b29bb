"""HTTP to the services that a test has started."""

import base64
import json
import re
from http.client import HTTPConnection
from urllib.parse import urlencode

from prometheus_client.parser import text_string_to_metric_families

from tests.support.waiting import wait_until


class Site:
    def __init__(self, port, login=None):
        self.port, self.login = port, login

    @classmethod
    def announced_by(cls, process):
        """The loopback address in a service's output, with the login if it has made one up."""
        process.await_output(" at http://")
        port = re.search(r" at http://127\.0\.0\.1:(\d+)", process.output)[1]
        login = re.search(r"Log in as (\S+) with the password (\S+)", process.output)
        return cls(int(port), login and ":".join(login.groups()))

    def ask(self, path, method="GET", **query):
        headers = {}
        if self.login:
            headers["Authorization"] = f"Basic {base64.b64encode(self.login.encode()).decode()}"
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, f"{path}?{urlencode(query)}", headers=headers)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def text(self, path, method="GET", **query):
        status, text = self.ask(path, method, **query)
        assert status == 200, text
        return text

    def json(self, path, method="GET", **query):
        return json.loads(self.text(path, method, **query))

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.text("/metrics"))
        samples = (sample for family in families for sample in family.samples)
        return next((s.value for s in samples if (s.name, s.labels) == (name, labels)), None)


def flower_task(flower, search, state):
    """Wait until a search finds a task in this state."""
    found = wait_until(lambda: flower.json("/api/tasks", search=search, state=state))
    (task,) = found.values()
    return task


def flower_pages(flower, worker):
    """All that Flower shows of a worker, the broker and the tasks."""
    name = f"dagrun@{worker}"

    def inspected():
        _, text = flower.ask("/api/workers", refresh=1, workername=name)
        return '"conf"' in text and '"stats"' in text

    wait_until(inspected)
    paths = ["/", "/broker", "/tasks", "/metrics", f"/worker/{name}"]
    paths += ["/api/workers", "/api/tasks", "/api/queues/length"]
    paths += [f"/task/{id}" for id in flower.json("/api/tasks")]
    return {path: flower.text(path) for path in paths}
