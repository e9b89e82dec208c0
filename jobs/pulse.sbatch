#!/bin/bash
# A pulse design on one node, or driven from one if a cluster file is given. Submit it again to resume.
#   sbatch jobs/pulse.sbatch pulse-slab.toml --out pulse [--cluster slurm.toml]
#SBATCH --job-name=hpcqmri-pulse
#SBATCH --cpus-per-task=16
#SBATCH --mem=16G
#SBATCH --time=01:00:00

exec hpcqmri pulse "$@"
