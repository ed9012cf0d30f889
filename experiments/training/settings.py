"""What defines a run, and the presets."""

from dataclasses import dataclass, field, fields
from typing import Any

import diffbiot as db


def _setting(default: float, least: float, most: float, meaning: str) -> Any:
    return field(default=default, metadata={"range": (least, most), "meaning": meaning})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults are the small preset."""

    seed: int = _setting(0, 0, 2**31 - 1, "of the targets, the first weights and the batches")
    resolution: int = _setting(1, 1, 16, "of the cross's mesh")
    segments: int = _setting(3, 2, 8, "of the spline box")
    targets: int = _setting(1024, 2, 10**6, "how many to train on")
    held_out: int = _setting(256, 2, 10**5, "how many other targets to judge by")
    width: int = _setting(64, 1, 8192, "of the hidden layers")
    depth: int = _setting(2, 1, 32, "the number of hidden layers")
    batch: int = _setting(8, 1, 4096, "targets in a step")
    steps: int = _setting(1000, 1, 10**6, "of the optimizer")
    learning_rate: float = _setting(0.003, 1e-9, 1.0, "at its peak")

    def __post_init__(self) -> None:
        for setting in fields(self):
            value, (least, most) = getattr(self, setting.name), setting.metadata["range"]
            kind = "an integer" if setting.type is int else "a number"
            if not isinstance(value, int | type(setting.default)) or not least <= value <= most:
                raise db.InputError(
                    f"{setting.name} must be {kind} from {least} to {most}, not {value!r}."
                )
        if self.batch > self.targets:
            raise db.InputError(f"batch must not exceed targets, which is {self.targets}.")


PRESETS = {
    "small": Settings(),
    "large": Settings(
        resolution=3,
        targets=16_384,
        held_out=1024,
        width=256,
        depth=3,
        batch=64,
        steps=10_000,
        learning_rate=0.001,
    ),
}
