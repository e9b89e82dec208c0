#!/bin/bash
# A scan design on one node, or driven from one if a cluster file is given. Submit it again to resume.
#   sbatch jobs/design.sbatch stfr-a.toml --out design [--cluster slurm.toml]
#SBATCH --job-name=hpcqmri-design
#SBATCH --cpus-per-task=16
#SBATCH --mem=8G
#SBATCH --time=01:00:00

exec hpcqmri design "$@"
