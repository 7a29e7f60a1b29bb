"""The coordinator: it feeds stored events to the scheduler, and carries out its instructions."""

from dagrun.coordinator.service import Coordinator

__all__ = ["Coordinator"]
