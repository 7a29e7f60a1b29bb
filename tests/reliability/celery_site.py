"""An app for `celery worker`, with a visibility timeout that most steps here outlast."""

from dagrun.worker import celery_app

app = celery_app(["tests.reliability.tasks"])
app.conf.broker_transport_options |= {"visibility_timeout": 1, "unacked_restore_interval": 0.5}
