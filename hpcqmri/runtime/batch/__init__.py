"""Batch systems: their commands, our job scripts, and the watch over a run's jobs."""

from hpcqmri.runtime.batch.others import GridEngine, HTCondor, Lsf, Pbs
from hpcqmri.runtime.batch.slurm import Slurm
from hpcqmri.runtime.batch.system import BatchSystem

SYSTEMS: dict[str, type[BatchSystem]] = {system.backend: system for system in (Slurm, Pbs, GridEngine, Lsf, HTCondor)}
