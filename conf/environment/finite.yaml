defaults:
  - utility: sqrt
  - _self_

_target_: contract_lab.environments.Finite
# With no file and no probabilities, the table is a textbook's: shirk or work, for a reward of 0 or 30.
file: null  # CSV: a row of chances for each action; optionally labels, a column named cost and a row named reward
decimal: null  # the file's decimal mark; null: found out
header: null  # whether the file's first row names the columns; null: found out
encoding: null  # such as cp1251 or gbk; null: found out
probabilities: null  # a row for each action, a column for each outcome; these five replace the file's
rewards: null  # to the principal, of each outcome
costs: null  # to the agent, of each action
labels: null  # of the actions
outcome_labels: null  # null: the headings of the file's columns
contracts: free  # free; rising; linear: a share of the reward; or affine: a base and a share
c: 1.0  # multiplies the costs
w_min: 0.0  # wage floor; null: none
w_max: null  # wage cap; null: none
target_action: null  # a label, or a number from 0; null: the principal chooses the action too
u_res: null  # reservation utility; null: no participation constraint
