"""How much one visitor may ask of the server."""

from typing import Any

from pfengine.core.parameters import Configurable, Parameter
from pfengine.errors import InputError

MEGABYTE = 2**20


def _bytes_per_particle(dimension: int, delay: int) -> int:
    """Return an estimate of the bytes that a running filter needs for each particle.

    `dimension` is the state's, and `delay` is the number of past states that each particle keeps
    because the filter may still revise them.
    """
    return 8 * (dimension * (6 + 3 * delay) + 12)


class Limits(Configurable):
    """The server's limits for each visitor. They are checked before anything large is allocated."""

    max_particles = Parameter(1_000_000, "largest N", at_least=1)
    max_steps = Parameter(100_000, "longest series", at_least=1)
    max_dimension = Parameter(100, "most state or observed components", at_least=1)
    max_step_ms = Parameter(3000, "longest step, as forecast from the settings", at_least=1)
    max_upload_mb = Parameter(10, "largest uploaded file", at_least=1)
    max_unpacked_mb = Parameter(100, "largest upload once unpacked", at_least=1)
    max_memory_mb = Parameter(1024, "memory for a visitor's runs", at_least=16)

    def require(self, what: str, value: float, limit: str) -> None:
        if value > (most := getattr(self, limit)):
            raise InputError(
                f"{what} is {value:,.0f}, over this server's limit of {most:,}. "
                f"Its host can raise that with --{limit.replace('_', '-')}."
            )

    def check_size(self, particles: int, steps: int, dimension: int) -> None:
        self.require("The number of particles", particles, "max_particles")
        self.require("The number of steps", steps, "max_steps")
        self.require("The dimension", dimension, "max_dimension")

    def for_recordings(self) -> dict[str, Any]:
        """Return the size limits as keywords for `open_run`, which loads a recorded run."""
        sizes = {key: getattr(self, key) for key in ("max_particles", "max_steps", "max_dimension")}
        return sizes | {"max_unpacked_bytes": self.max_unpacked_mb * MEGABYTE}

    def most_growth(self, particles: int, dimension: int) -> float:
        """Return the factor, at least 2, by which a branching filter may grow from N = `particles`.

        It follows from the limits on N and on memory, for states of this `dimension`. Raise
        InputError if 2N is over the limit on N.
        """
        affordable = self.max_memory_mb * MEGABYTE / 4 / _bytes_per_particle(dimension, 0)
        self.require("Twice N, to which branching may grow,", 2 * particles, "max_particles")
        return max(min(affordable, self.max_particles) / particles, 2)

    def spare_bytes(self, particles: int, steps: int, dimension: int, delay: int, runs: int) -> int:
        """Return the bytes left for each of `runs` filter runs to keep a genealogy and checkpoints.

        `delay` is the number of past states that each particle keeps for the filter to revise.
        Raise InputError if the runs' working arrays would exceed the memory limit.
        """
        clouds = particles * _bytes_per_particle(dimension, delay)
        history = steps * 8 * (dimension * 20 + 12)
        # A tree and one checkpoint need at least another 25%.
        needed = 1.25 * runs * (clouds + history) / MEGABYTE
        self.require("The memory that this run needs, in MB,", needed, "max_memory_mb")
        return self.max_memory_mb * MEGABYTE // runs - clouds - history
