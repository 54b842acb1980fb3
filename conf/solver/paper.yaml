_target_: contract_lab.Paper
outer_steps: null  # null: 1e6 for a model without noise, 1e5 with it
outer_step_size: 1.0e-3
inner_steps: 50
inner_step_size: 5.0e-3
inner_tolerance: 1.0e-4
cg_steps: 20
cg_tolerance: 1.0e-10
damping: 1.0e-4
clip: null  # largest norm of a hypergradient
tolerance: 5.0e-3  # of the check after the run; no iterate depends on it
history_points: 200
compile: true
