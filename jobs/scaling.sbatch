#!/bin/bash
# The scaling study. It takes a whole node, as neighbours would spoil its timings. Submit it again to resume.
#   sbatch jobs/scaling.sbatch --config scaling.toml --out scaling [--cluster slurm.toml]
#SBATCH --job-name=hpcqmri-scaling
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00

exec hpcqmri study scaling "$@"
