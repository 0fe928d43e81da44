"""The file formats of PIV programs. Each reader returns a `Record`."""
