"""Elements, quadrature and assembly."""
