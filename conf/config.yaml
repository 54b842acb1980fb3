defaults:
  - _self_
  - environment: holmstrom_milgrom
  - solver: newton
  - crn: auto
  - sweep: null
  - launcher: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
device: cpu
first_best: true  # also solve with the action observed, where that is defined
statics: []  # parameters in which to differentiate the optimum
objective: u1  # what a search by Optuna or a W&B sweep reads: a column of summary.csv
shards: 1  # with -m: split the sweep into this many jobs
shard: null

sweep:
  name: null  # null: the name of the sweep's file
  grid: {}  # axes, each a list, {linear: [from, to, count]} or {log: [from, to, count]}
  paired: {}  # one more axis, along which several parameters move together
  seeds: null  # null: the one above
  include: []  # other sweeps to run in this job

reference:
  method: auto  # or paper_grid, or none
  contract_points: 100  # of the paper's grid
  action_points: 200

figures:
  enabled: true
  economics: null  # wages, the agent's utility and the optimum; null: all, less the agent's in a job that includes sweeps

wandb:
  mode: auto  # as W&B's own settings say, and offline unless logged in; or online, offline, disabled
  project: ${oc.env:WANDB_PROJECT,contract-lab}
  entity: null
  timeout: 30  # seconds without progress after which logging goes on offline
  max_runs: 1000  # a larger sweep logs only its summary

hydra:
  output_subdir: null  # the job writes its own config.yaml, once it knows that the folder is its own
  job:
    name: contract-lab
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${unique_suffix:}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${unique_suffix:}
    subdir: ${hydra.job.num}
