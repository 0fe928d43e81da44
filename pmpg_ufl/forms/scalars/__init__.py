"""Scalars that the flow carries: their conditions, their functional, their fluxes and their buoyancy."""
