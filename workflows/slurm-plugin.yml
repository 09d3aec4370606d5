# Hands each node of the graph to Slurm as a job. bids_fc adds each node's --mem and --cpus-per-task,
# unless sbatch_args sets them.
#   bids_fc DERIVATIVES OUTPUT participant --use-plugin workflows/slurm-plugin.yml -w SHARED_FOLDER
plugin: SLURM
plugin_args:
  sbatch_args: --time=01:00:00
  max_jobs: 50
