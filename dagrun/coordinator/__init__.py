"""The coordinator: it feeds the store's events to the scheduler, and carries out its commands."""

from dagrun.coordinator.service import Coordinator

__all__ = ["Coordinator"]
