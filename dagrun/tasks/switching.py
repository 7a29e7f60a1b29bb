"""Switch a slot to a run's project, or raise `StaleImports` if that takes a new process.

Importing a module again would leave behind whatever it did the first time, so a slot does not.
A new slot takes any project, so every run gets on.
"""

from __future__ import annotations

from dagrun.errors import PipelineError
from dagrun.tasks import discovery, finding, modules, sources
from dagrun.tasks.modules import StaleImports
from dagrun.tasks.project import Project


def check_edits(project: Project) -> None:
    """Only edits count that the run can have meant, so a slot started since then always passes."""
    if edited := sources.first_edited(imported_before=project.made_at):
        raise StaleImports(f"{edited.file} has changed since this process imported it.")


class _Slot:
    def __init__(self) -> None:
        self._project: Project | None = None
        self._is_imported = False
        # The included modules with no task. They are there for what they do to the process.
        self._set_up: tuple[str, ...] = ()

    def switch_to(self, project: Project) -> None:
        last = self._project
        if last is None:
            # Only the worker's own -I can be in the way, and a new process would import it too.
            modules.forget(source.name for source in project.namesakes())
            self._import(project)
        elif (last.include, last.folders) != (project.include, project.folders):
            self._replace_with(project)
        elif not self._is_imported:
            self._import(project)

    def _replace_with(self, project: Project) -> None:
        if not (self._is_imported and set(set_up := self._set_up) <= set(project.include)):
            raise StaleImports("this process was set up by another run's modules.")
        if namesakes := project.namesakes():
            raise StaleImports(f"this process holds another {namesakes[0].name!r}.")
        try:
            self._import(project)
        except PipelineError as error:
            raise StaleImports("another run's modules may be in the way.") from error
        if self._set_up != set_up:
            raise StaleImports("the run's set-up must come before any task's module.")

    def _import(self, project: Project) -> None:
        self._project, self._is_imported = project, False
        finding.prefer(project.folders)
        included = {spec: modules.include(spec, project.folder) for spec in project.include}
        self._set_up = tuple(spec for spec, m in included.items() if not discovery.has_tasks(m))
        self._is_imported = True


switch_to = _Slot().switch_to
