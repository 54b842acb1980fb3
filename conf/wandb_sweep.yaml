# A W&B sweep, and not a Hydra config:  wandb sweep conf/wandb_sweep.yaml,  then  wandb agent SWEEP_ID
program: contract-lab
method: bayes
run_cap: 20
metric:
  name: objective  # u1, unless the command sets objective=...; a run that did not converge has none
  goal: maximize
parameters:
  environment.w_min: {min: 0.05, max: 1.0}
  environment.c: {values: [0.1, 0.25, 0.5]}
command:
  - ${env}
  - ${program}
  - environment=logistic
  - figures.enabled=false
  - ${args_no_hyphens}
