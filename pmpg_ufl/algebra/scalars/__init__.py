"""The equations of the scalars as matrices, and their elimination from those of the flow."""
