"""What `apply` did, or would do."""

from dataclasses import dataclass

from . import _proto as proto


@dataclass(frozen=True, kw_only=True)
class ApplyStep:
    """What `apply` does to one definition. The tuples hold text for people."""

    action: str
    """One of create, alter, replace, drop and none."""
    kind: str
    """One of stream, table, view, query and sink."""
    name: str
    changes: tuple[str, ...]
    """What the step changes, or why it cannot be an ALTER."""
    keeps: tuple[str, ...]
    rebuilds: tuple[str, ...]
    """What the step computes again from retained rows."""
    loses: tuple[str, ...]
    """What the step discards. If this is not empty, the step needs `force`."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    steps: tuple[ApplyStep, ...]
    """A step for each definition in the scripts, even an unchanged one, and for each definition that is dropped."""
    applied: bool
    """Whether the steps were taken."""

    @property
    def changes(self) -> tuple[ApplyStep, ...]:
        """The steps that change something."""
        return tuple(step for step in self.steps if step.action != "none")

    @property
    def loses_data(self) -> bool:
        """Whether any step discards data, and so needs `force`."""
        return any(step.loses for step in self.steps)


def plan_of(response: proto.ApplyResponse) -> Plan:
    return Plan(steps=tuple(_step(step) for step in response.steps), applied=response.applied)


def _step(step: proto.ApplyStep) -> ApplyStep:
    return ApplyStep(
        action=step.action,
        kind=step.kind,
        name=step.name,
        changes=tuple(step.changes),
        keeps=tuple(step.keeps),
        rebuilds=tuple(step.rebuilds),
        loses=tuple(step.loses),
    )
