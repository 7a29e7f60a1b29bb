from pathlib import Path

from dagrun import task


def shouted(text):
    return text.upper()


@task
def shout(source, target):
    Path(target).write_text(shouted(Path(source).read_text()))
