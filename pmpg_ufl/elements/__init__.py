"""Cells, their reference shapes and the spaces on them: all that tells simplices from quadrilaterals and hexahedra."""
