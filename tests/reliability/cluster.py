"""One cluster for many tests to damage. It is put right before each, since starts are slow."""

import sys
import time
from urllib.parse import quote

from tests.reliability import tasks
from tests.support.deployment import HASTY, Deployment
from tests.support.servers import RedisServer
from tests.support.waiting import wait_until

LEASE = 2.0
PASSWORD = "p@ss;w/ord:of-the-user"
TOKEN = "token-that-only-workers-know"
# The user that docs/how-to/security.md describes.
_ACL = ("dagrun", "on", f">{PASSWORD}", "~dagrun:*", "allchannels", "+@all", "-@dangerous")


class Site(Deployment):
    """A coordinator and two workers of two slots, on a Redis with an ACL.

    Both workers serve `default`, and each a queue of its own name. Worker `a` runs commands and has
    the blob store; `b` is started by Celery's own command, and allows nothing.
    """

    def __init__(self, folder):
        self.redis = RedisServer(folder / "redis", "--user", *_ACL, password="of-the-admin")
        self.blobs = folder / "blobs"
        url = self.redis.url.replace("//", f"//dagrun:{quote(PASSWORD, safe=';')}@")
        super().__init__(folder, url, env=HASTY | {"DAGRUN_BLOB_URL": str(self.blobs)})
        self.store = self.client._store
        self.roles, self.names = {}, {}

    def __getitem__(self, role):
        return self.roles[role]

    def revive(self, *roles):
        """Start those of these roles that are not running, and wait for them."""
        for role in roles:
            if role not in self.roles or self[role].popen.poll() is not None:
                if name := self.names.pop(role, None):
                    self.store.members.mark_gone(name)
                self.roles[role] = self._launch(role)
        for role in roles:
            if role == "coordinator":
                wait_until(self.leader)
            else:
                [self.names[role]] = self.await_workers(self[role])

    def put_right(self):
        if self.redis.process.popen.poll() is not None:
            self.redis.start()
        for process in [self.redis.process, *self.processes]:
            process.thaw()
        self.redis.call("CLIENT", "UNPAUSE")
        self.redis.call("CONFIG", "SET", "maxmemory", 0)
        for process in self.processes:
            if process not in self.roles.values():
                process.kill()
        for worker in self.workers():
            if worker.name not in self.names.values():
                self.store.members.mark_gone(worker.name)
        self.revive("coordinator", "a", "b")
        for run in [self.client.get(id) for id in self.store.runs.live_ids("main")]:
            run.cancel()
            run.wait(60, check=False)

    def submit(self, stage, **options):
        return self.client.submit(stage.dag, **options)

    def role_of(self, start):
        """The worker on which a step began."""
        return next(role for role, process in self.roles.items() if process.pid == start.worker)

    def keys(self, pattern):
        return sorted(key.decode() for key in self.redis.call("KEYS", pattern))

    def commits(self, run):
        counts = self.redis.commits()
        return {step: count for (id, _, step), count in counts.items() if id == run.id}

    def blob_files(self, run_id):
        return [path for path in self.blobs.glob(f"*/{run_id}-*/*") if path.is_file()]

    def close(self):
        super().close()
        self.redis.stop()

    def _launch(self, role):
        if role == "coordinator":
            return self.coordinator()
        if role == "a":
            options = ("-I", tasks.__name__, "-j", "2", "-Q", "default,a", "--allow-commands")
            return self.worker(*options, env={"TOKEN": TOKEN})
        celery = [sys.executable, "-m", "celery", "-A", "tests.reliability.celery_site", "worker"]
        options = ("-c", "2", "-Q", "default,b", "-E", "--without-mingle", "--without-gossip")
        return self.spawn([*celery, *options], "celery", {"DAGRUN_BLOB_URL": ""})


def outlast(seconds, since):
    """For tests in which the passing of time is itself the condition."""
    wait_until(lambda: time.time() > since + seconds)
