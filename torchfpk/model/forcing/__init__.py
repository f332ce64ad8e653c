"""How the equations vary in time, and the times that an integrator must therefore land on."""
