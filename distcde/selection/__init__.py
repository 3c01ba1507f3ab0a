"""Which covariates matter: ρ̂, the dependence test, forward steps, the paper's pool and refinement."""
