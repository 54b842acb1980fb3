_target_: contract_lab.Newton
tolerance: 1.0e-7  # relative distance to the optimum that counts as converged
outer_steps: 300
inner_steps: 60
cg_steps: 2000
global_search: true  # false: one start, and no look for distant actions or contracts
starts: 8
contract_scan: 192
action_scan: 2048
gap: 1.0e-5  # between the bounds of a repeated problem, relative to u1
compile: true
time_limit: null  # seconds for each run, which then ends as budget_spent with the best that it has
