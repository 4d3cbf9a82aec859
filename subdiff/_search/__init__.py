"""The search for a grid on which the solution meets a tolerance in space."""
