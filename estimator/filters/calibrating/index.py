"""The numbers of satellites, stations and channels. They stay the same from one piece of data to the next."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from estimator.filters.calibrating.model import SYSTEM_TIME, Kind
from estimator.support.arrays import Ints

Label = TypeVar("Label", bound=Hashable)
ChannelKey = tuple[int, int, int, int]  # its two ends, lower number first; its kind; and whether it is cross-plane


@dataclass
class Numbers(Generic[Label]):
    """Labels keep the order in which they came. The number of one that has left goes to the next newcomer."""

    of_label: dict[Label, int] = field(default_factory=dict)
    heard: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # by number: Index.busy_hours at that time
    new: list[Label] = field(default_factory=list)  # that the filter has not yet been told of

    def number(self, label: Label) -> int:
        if label not in self.of_label:
            count = len(self.of_label)
            free = set(range(len(self.heard))) - set(self.of_label.values()) if count < len(self.heard) else ()
            self.of_label[label] = min(free, default=count)
            self.new.append(label)
        return self.of_label[label]

    def numbers(self, labels: Iterable[Label]) -> Ints:
        return np.array([self.number(label) for label in labels], np.int64)

    def labels(self) -> dict[int, Label]:
        return {number: label for label, number in self.of_label.items()}

    def release(self, numbers: Ints) -> None:
        gone = set(numbers.tolist())
        self.of_label = {label: number for label, number in self.of_label.items() if number not in gone}

    def silent_since(self, busy_hours: int, staying: Iterable[Label] = ()) -> Ints:
        numbers = np.fromiter(sorted(self.of_label[label] for label in self.of_label.keys() - set(staying)), np.int64)
        return numbers[self.heard[numbers] < busy_hours]


@dataclass
class Index:
    satellites: Numbers[str] = field(default_factory=Numbers)
    stations: Numbers[str] = field(default_factory=Numbers)
    channels: Numbers[ChannelKey] = field(default_factory=Numbers)
    busy_hours: int = 0  # in which anything was measured. A silence of the whole system is nobody's absence.
    last_hour: int = -1

    def kinds(self) -> tuple[Numbers, Numbers, Numbers]:
        return self.satellites, self.stations, self.channels

    def link(self, a: int, b: int, cross_plane: bool, uwp: bool) -> tuple[int, float]:
        """The channel, and the sign that turns a minus b into what it measures."""
        key = (min(a, b), max(a, b), int(Kind.UWP if uwp else cross_plane), int(cross_plane))
        return self.channels.number(key), 1.0 if a < b else -1.0

    def receiver(self, satellite: int) -> int:
        return self.channels.number((satellite, SYSTEM_TIME, int(Kind.RECEIVER), 0))
