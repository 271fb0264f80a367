"""The Pyomo model, walked once into matrices and CasADi functions, and solved by IPOPT."""
