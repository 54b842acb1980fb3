"""The paper's protocol: gradient ascent at both levels, with a damped CG hypergradient."""
