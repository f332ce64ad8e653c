"""The processes of one run under torchrun. Without torchrun there is one, of rank 0."""

import os


def world_size() -> int:
    """How many processes torchrun started for this run."""
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1


def rank() -> int:
    """Which of them this one is."""
    return int(os.environ["RANK"]) if world_size() > 1 else 0
