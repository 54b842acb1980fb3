seed: 0
device: cpu
first_best: true
statics:
- c
shards: 1
shard: null
sweep:
  name: null
  grid:
    c:
    - 0.2
    - 0.5
  paired: {}
  seeds: null
  include: []
reference:
  method: auto
  contract_points: 100
  action_points: 200
figures:
  enabled: true
  economics: null
wandb:
  mode: disabled
  project: contract-lab
  entity: null
  timeout: 30
  max_runs: 1000
environment:
  _target_: contract_lab.environments.Logistic
  c: 0.25
  s: 1.0
  a0: 0.0
  w_min: 0.25
solver:
  _target_: contract_lab.Newton
  tolerance: 1.0e-07
  outer_steps: 300
  inner_steps: 60
  cg_steps: 2000
  global_search: true
  starts: 8
  contract_scan: 192
  action_scan: 2048
  compile: true
crn:
  method: auto
  gradient: pathwise
  samples: 1024
  antithetic: true
  refresh: 100
  reuse: true
  held_out: 8192
  nodes: 64
