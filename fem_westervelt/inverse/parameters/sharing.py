"""Which shots share an unknown function of a transducer."""

from collections.abc import Callable

from ...physics.problem import Problem
from ...physics.transducer import Transducer


def shots_sharing(
    problem: Problem, key: str, is_unknown: Callable[[Transducer], bool]
) -> dict[str, tuple[str, dict[str, Problem]]]:
    """Return the transducer's name and the shots of each unknown function under `key`, by the function's name.

    The shots share a function, unless one states it for itself.
    """
    found: dict[str, tuple[str, dict[str, Problem]]] = {}
    for shot_name, shot in problem.shots.items():
        for name, source in shot.transducer.items():
            if is_unknown(source):
                path = f"transducer.{name}.{key}"
                keys = [f"{path}.{inner}" for inner in ("unknown", "duration", "file")]
                is_private = bool(shot_name) and any(map(problem.shot[shot_name].overrides, keys))
                found.setdefault(f"shot.{shot_name}.{path}" if is_private else path, (name, {}))[1][shot_name] = shot
    return found
