"""The momentum balance of a fitted velocity, as equations for the viscosity."""
