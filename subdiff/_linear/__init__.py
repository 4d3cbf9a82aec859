"""Linear problems with constant coefficients, solved by contour integrals and with no steps."""
