# Quadrature for the newton solver with scalar noise; otherwise the paper's scrambled Sobol points.
method: auto
gradient: pathwise  # or score
samples: 1024
antithetic: true
refresh: 100  # outer steps for which the paper solver keeps one payload
reuse: true  # one payload for every call within a step
held_out: 8192
nodes: 64  # of the first quadrature rule; doubled as the error requires
tolerance: 1.0e-3  # relative error of the optimum up to which auto accepts a sampled answer
