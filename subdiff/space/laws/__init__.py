"""Conservation laws: nonlinear transport, from a flux that is given pointwise."""
