"""Random numbers by name, so that changing one part of a scenario leaves the other parts' draws alone."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Streams:
    seed: int
    trial: int

    def of(self, *names: str) -> np.random.Generator:
        # The trial is a key of its own, never added to the seed: studies of different seeds share no trial.
        digest = hashlib.blake2b("\0".join(names).encode(), digest_size=8).digest()
        key = (self.trial, int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:], "little"))
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key)))
