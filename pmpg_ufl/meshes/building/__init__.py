"""Reading, generating and curving meshes."""
