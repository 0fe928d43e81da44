"""Text, tables and files: reading them however they were saved, and writing them safely."""
