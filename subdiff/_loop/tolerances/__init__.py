"""From the tolerances of a run to the error that is allowed in each species."""
