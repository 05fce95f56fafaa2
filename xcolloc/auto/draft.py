"""A plan while it is being made."""

from xcolloc.auto.steps.base import Step, Work
from xcolloc.support.printing import say


class Draft:
    """The steps so far, and the work as they have left it. Each is said as it is chosen."""

    def __init__(self, work: Work) -> None:
        self.work = work
        self._steps: list[Step] = []

    def take(self, *steps: Step) -> None:
        """Add steps and apply them, since later choices look at what they leave."""
        for step in steps:
            self.defer(step)
            self.work = step.apply(self.work)

    def defer(self, *steps: Step) -> None:
        """Add steps that only a run applies."""
        self._steps += steps
        for step in steps:
            self.say(step.describe())

    def say(self, lines: list[str]) -> None:
        if lines and self.work.progress is not False:
            say("\n".join(lines))

    def end_stage(self) -> tuple[Step, ...]:
        """The steps since the last stage ended."""
        steps, self._steps = tuple(self._steps), []
        return steps
