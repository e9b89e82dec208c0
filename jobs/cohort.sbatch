#!/bin/bash
# A cohort on one node, or driven from one if a cluster file is given. Submit it again to resume.
#   sbatch jobs/cohort.sbatch job.toml [--cluster slurm.toml]
#SBATCH --job-name=hpcqmri-cohort
#SBATCH --cpus-per-task=16
#SBATCH --mem=16G
#SBATCH --time=04:00:00

exec hpcqmri map "$@"
