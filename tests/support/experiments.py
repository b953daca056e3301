"""Experiments cut down to a size that tests can afford."""

from pfengine.experiments import make_experiment


def small(name, **changes):
    experiment = make_experiment(name, quick=True)
    experiment.size = experiment.size._replace(**changes)
    return experiment


def untimed(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]
